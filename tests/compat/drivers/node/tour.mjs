// What an application does with the Node.js driver. Arguments: host, keyspace and the number of nodes.

import assert from "node:assert/strict";
import cassandra from "cassandra-driver";

const [host, keyspace, nodes] = process.argv.slice(2);
const client = new cassandra.Client({ contactPoints: [host], localDataCenter: "datacenter1", keyspace });
await client.connect();
assert.equal(client.hosts.length, Number(nodes));
const table = await client.metadata.getTable(keyspace, "tour");
assert.equal(table.columnsByName.tags.type.code, cassandra.types.dataTypes.set);

const query = "INSERT INTO tour (k, c, v, tags) VALUES (?, ?, ?, ?)";
const inserts = Array.from({ length: 25 }, (_, c) => ({ query, params: [Math.floor(c / 20), c, `v${c}`, ["t"]] }));
await client.batch(inserts, { prepare: true, consistency: cassandra.types.consistencies.all });

const pages = await client.execute("SELECT v, tags FROM tour WHERE k = :k", { k: 0 }, { prepare: true, fetchSize: 7 });
assert.equal(pages.rowLength, 7);
const rows = [];
for await (const row of pages) rows.push([row.v, row.tags]);
assert.deepEqual(rows, Array.from({ length: 20 }, (_, c) => [`v${c}`, ["t"]]));

const swap = () => client.execute("UPDATE tour SET v = 'new' WHERE k = 0 AND c = 0 IF v = ?", ["v0"], { prepare: true });
assert.equal((await swap()).wasApplied(), true);
assert.equal((await swap()).first().v, "new");
await client.shutdown();
console.log("toured");
