import com.datastax.driver.core.*;
import java.util.*;
import java.util.stream.*;

/** What an application does with Java driver 3. Arguments: host, keyspace and the number of nodes. */
public class Tour {
    public static void main(String[] arguments) {
        try (Cluster cluster = Cluster.builder().addContactPoint(arguments[0]).build()) {
            Session session = cluster.connect(arguments[1]);
            expect(Integer.parseInt(arguments[2]), cluster.getMetadata().getAllHosts().size());
            TableMetadata table = cluster.getMetadata().getKeyspace(arguments[1]).getTable("tour");
            expect(DataType.set(DataType.text()), table.getColumn("tags").getType());

            PreparedStatement insert = session.prepare("INSERT INTO tour (k, c, v, tags) VALUES (?, ?, ?, ?)");
            BatchStatement batch = new BatchStatement();
            IntStream.range(0, 25).forEach(c -> batch.add(insert.bind(c / 20, c, "v" + c, Set.of("t"))));
            session.execute(batch.setConsistencyLevel(ConsistencyLevel.ALL));

            Statement select = new SimpleStatement("SELECT v, tags FROM tour WHERE k = :k", Map.of("k", 0));
            ResultSet pages = session.execute(select.setFetchSize(7));
            expect(7, pages.getAvailableWithoutFetching());
            List<Row> rows = pages.all();
            expect(IntStream.range(0, 20).mapToObj(c -> "v" + c).toList(), rows.stream().map(row -> row.getString(0)).toList());
            expect(Set.of("t"), rows.get(0).getSet("tags", String.class));

            PreparedStatement swap = session.prepare("UPDATE tour SET v = 'new' WHERE k = 0 AND c = 0 IF v = ?");
            expect(true, session.execute(swap.bind("v0")).wasApplied());
            expect("new", session.execute(swap.bind("v0")).one().getString("v"));
            System.out.println("toured");
        }
    }

    static void expect(Object expected, Object actual) {
        if (!expected.equals(actual)) throw new AssertionError("expected " + expected + ", but got " + actual);
    }
}
