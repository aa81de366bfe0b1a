// What an application does with gocql. Arguments: host, keyspace and the number of nodes.
package main

import (
	"fmt"
	"log"
	"os"
	"reflect"

	gocql "github.com/apache/cassandra-gocql-driver/v2"
)

func main() {
	cluster := gocql.NewCluster(os.Args[1])
	cluster.Keyspace = os.Args[2]
	session := must(cluster.CreateSession())
	defer session.Close()
	expect(os.Args[3], fmt.Sprint(len(session.GetHosts())))
	table := must(session.KeyspaceMetadata(cluster.Keyspace)).Tables["tour"]
	expect(gocql.TypeSet, table.Columns["tags"].Type.Type())

	batch := session.Batch(gocql.LoggedBatch)
	for c := range 25 {
		batch.Query("INSERT INTO tour (k, c, v, tags) VALUES (?, ?, ?, ?)", c/20, c, fmt.Sprint("v", c), []string{"t"})
	}
	expect(nil, batch.Exec())

	pages := session.Query("SELECT v, tags FROM tour WHERE k = ?", 0).PageSize(7).Iter()
	expect(7, pages.NumRows())
	var value string
	var tags []string
	count := 0
	for ; pages.Scan(&value, &tags); count++ {
		expect([]any{fmt.Sprint("v", count), []string{"t"}}, []any{value, tags})
	}
	expect(nil, pages.Close())
	expect(20, count)

	swap := session.Query("UPDATE tour SET v = 'new' WHERE k = 0 AND c = 0 IF v = ?", "v0")
	expect(true, must(swap.ScanCAS(&value)))
	expect(false, must(swap.ScanCAS(&value)))
	expect("new", value)
	fmt.Println("toured")
}

func must[T any](value T, err error) T {
	expect(nil, err)
	return value
}

func expect(expected, actual any) {
	if !reflect.DeepEqual(expected, actual) {
		log.Panicf("expected %v, but got %v", expected, actual)
	}
}
