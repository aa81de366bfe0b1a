import com.datastax.driver.core.*;
import java.nio.ByteBuffer;
import java.util.*;
import java.util.stream.*;

/**
 * Sends the statements of YCSB's cassandra-cql binding through the driver that it uses, and checks
 * every answer. Arguments: host, keyspace, the number of nodes, and then "load" or "run" or both.
 */
public class Ycsb {
    static final int ROWS = 8000;
    static final List<String> FIELDS = IntStream.range(0, 10).mapToObj(number -> "field" + number).toList();

    public static void main(String[] arguments) {
        try (Cluster cluster = Cluster.builder().addContactPoint(arguments[0]).build()) {
            Session session = cluster.connect(arguments[1]);
            expect(Integer.parseInt(arguments[2]), cluster.getMetadata().getAllHosts().size());
            for (String phase : Arrays.copyOfRange(arguments, 3, arguments.length)) {
                if (phase.equals("load")) {
                    insert(session, IntStream.range(0, ROWS).mapToObj(row -> "user" + row).toList());
                } else {
                    run(session);
                }
            }
        }
    }

    /** As in YCSB, the variables' names say which field each one takes. */
    static void insert(Session session, List<String> keys) {
        String text = "INSERT INTO usertable (y_id," + String.join(",", FIELDS) + ") VALUES (?" + ",?".repeat(10) + ");";
        PreparedStatement insert = session.prepare(text).setConsistencyLevel(ConsistencyLevel.ALL);
        Deque<ResultSetFuture> inFlight = new ArrayDeque<>();
        for (String key : keys) {
            BoundStatement bound = insert.bind().setString(0, key);
            for (int position = 1; position < insert.getVariables().size(); position++) {
                bound.setString(position, value(key, insert.getVariables().getName(position)));
            }
            inFlight.add(session.executeAsync(bound));
            if (inFlight.size() == 32) inFlight.remove().getUninterruptibly();
        }
        inFlight.forEach(ResultSetFuture::getUninterruptibly);
    }

    /** Leaves the table as it found it. */
    static void run(Session session) {
        Metadata metadata = session.getCluster().getMetadata();
        PreparedStatement read = session.prepare("SELECT * FROM usertable WHERE y_id=? LIMIT 1;");
        PreparedStatement readOne = session.prepare("SELECT field3 FROM usertable WHERE y_id=? LIMIT 1;");
        PreparedStatement scan = session.prepare("SELECT * FROM usertable WHERE token(y_id) >= token(?) LIMIT ?");
        PreparedStatement update =
            session.prepare("UPDATE usertable SET field3=? WHERE y_id=?;").setConsistencyLevel(ConsistencyLevel.ALL);
        PreparedStatement delete =
            session.prepare("DELETE FROM usertable WHERE y_id=?;").setConsistencyLevel(ConsistencyLevel.ALL);
        List<String> inTokenOrder = IntStream.range(0, ROWS).mapToObj(row -> "user" + row)
            .sorted(Comparator.comparing(key -> metadata.newToken(ByteBuffer.wrap(key.getBytes())))).toList();

        for (int position = ROWS - 1; position >= 0; position -= 79) {
            String key = inTokenOrder.get(position);
            ResultSet found = session.execute(read.bind(key));
            expect(key, checked(found.one()));
            Set<Host> replicas = metadata.getReplicas(session.getLoggedKeyspace(), ByteBuffer.wrap(key.getBytes()));
            expect(true, replicas.contains(found.getExecutionInfo().getQueriedHost()));

            int limit = 1 + position % 100;
            List<String> scanned = session.execute(scan.bind(key, limit)).all().stream().map(Ycsb::checked).toList();
            expect(inTokenOrder.subList(position, Math.min(ROWS, position + limit)), scanned);

            session.execute(update.bind("changed", key));
            expect("changed", session.execute(readOne.bind(key)).one().getString("field3"));
            session.execute(delete.bind(key));
            expect(true, session.execute(read.bind(key)).isExhausted());
            insert(session, List.of(key));
        }
    }

    /** The row's key, once its fields are checked. */
    static String checked(Row row) {
        String key = row.getString("y_id");
        FIELDS.forEach(field -> expect(value(key, field), row.getString(field)));
        return key;
    }

    static String value(String key, String field) {
        int[] characters = new Random((key + field).hashCode()).ints(100, ' ', '~').toArray();
        return new String(characters, 0, characters.length);
    }

    static void expect(Object expected, Object actual) {
        if (!expected.equals(actual)) throw new AssertionError("expected " + expected + ", but got " + actual);
    }
}
