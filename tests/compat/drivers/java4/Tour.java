import com.datastax.oss.driver.api.core.*;
import com.datastax.oss.driver.api.core.config.*;
import com.datastax.oss.driver.api.core.cql.*;
import com.datastax.oss.driver.api.core.metadata.Metadata;
import com.datastax.oss.driver.api.core.type.DataTypes;
import java.net.InetSocketAddress;
import java.time.Duration;
import java.util.*;
import java.util.stream.*;

/** What an application does with Java driver 4. Arguments: host, keyspace and the number of nodes. */
public class Tour {
    public static void main(String[] arguments) {
        // The one setting that is not the default: two seconds is too short for a busy test machine.
        DriverConfigLoader patient = DriverConfigLoader.programmaticBuilder()
            .withDuration(DefaultDriverOption.REQUEST_TIMEOUT, Duration.ofSeconds(30)).build();
        try (CqlSession session = CqlSession.builder().addContactPoint(new InetSocketAddress(arguments[0], 9042))
                .withLocalDatacenter("datacenter1").withKeyspace(arguments[1]).withConfigLoader(patient).build()) {
            Metadata metadata = session.getMetadata();
            expect(Integer.parseInt(arguments[2]), metadata.getNodes().size());
            expect(true, metadata.getTokenMap().isPresent());
            var table = metadata.getKeyspace(arguments[1]).orElseThrow().getTable("tour").orElseThrow();
            expect(DataTypes.setOf(DataTypes.TEXT), table.getColumn("tags").orElseThrow().getType());

            PreparedStatement insert = session.prepare("INSERT INTO tour (k, c, v, tags) VALUES (?, ?, ?, ?)");
            BatchStatementBuilder batch = BatchStatement.builder(BatchType.LOGGED);
            IntStream.range(0, 25).forEach(c -> batch.addStatement(insert.bind(c / 20, c, "v" + c, Set.of("t"))));
            session.execute(batch.setConsistencyLevel(ConsistencyLevel.ALL).build());

            var select = SimpleStatement.newInstance("SELECT v, tags FROM tour WHERE k = :k", Map.<String, Object>of("k", 0));
            ResultSet pages = session.execute(select.setPageSize(7));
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
