// JDBC: metadata, batches, generated keys, fetch size and updatable results.

import java.sql.*;
import java.util.*;

public class WithJdbc {
    public static void main(String[] arguments) throws SQLException {
        var env = System.getenv();
        var url = "jdbc:postgresql://%s:%s/%s".formatted(env.get("PGHOST"), env.get("PGPORT"), env.get("PGDATABASE"));
        for (var options : List.of("", "?reWriteBatchedInserts=true&autosave=always", "?preferQueryMode=simple")) {
            try (var db = DriverManager.getConnection(url + options, env.get("PGUSER"), env.get("PGPASSWORD"))) {
                metadata(db.getMetaData());
                db.setTransactionIsolation(Connection.TRANSACTION_REPEATABLE_READ);
                db.setAutoCommit(false);
                reads(db);
                writes(db);
                db.rollback();
                expect(true, db.isValid(20));
            }
        }
    }

    static void metadata(DatabaseMetaData meta) throws SQLException {
        expect("[memo]", column(meta.getTables(null, "public", "memo", null), "TABLE_NAME"));
        expect("[id, owner, body, weight]", column(meta.getColumns(null, "public", "memo", "%"), "COLUMN_NAME"));
        expect("[line_id]", column(meta.getPrimaryKeys(null, "public", "sales_line"), "COLUMN_NAME"));
        expect("[invent_table, sales_table]", column(meta.getImportedKeys(null, "public", "sales_line"), "PKTABLE_NAME"));
        expect("[memo_pkey]", column(meta.getIndexInfo(null, "public", "memo", false, true), "INDEX_NAME"));
        expect("[with_vat]", column(meta.getFunctions(null, "public", "with_vat"), "FUNCTION_NAME"));
        expect("[id]", column(meta.getBestRowIdentifier(null, "public", "memo", 0, true), "COLUMN_NAME"));
        expect(true, column(meta.getSchemas(), "TABLE_SCHEM").contains("crm"));
        expect(true, column(meta.getTypeInfo(), "TYPE_NAME").contains("int4"));
        expect(true, column(meta.getTablePrivileges(null, "public", "memo"), "PRIVILEGE").contains("SELECT"));
        expect(true, meta.getSQLKeywords().contains("vacuum"));
    }

    static void reads(Connection db) throws SQLException {
        var orders = db.prepareStatement("SELECT sales_id FROM sales_table WHERE sales_id > ? ORDER BY 1");
        orders.setFetchSize(2);
        // From the fifth time on it is a named statement with binary results.
        for (int time = 0; time < 7; time++) {
            orders.setInt(1, 0);
            expect("[1, 2, 3, 8]", column(orders.executeQuery(), "sales_id"));
        }
        var described = db.createStatement().executeQuery("SELECT line_id FROM sales_line").getMetaData();
        expect("sales_line true", described.getTableName(1) + " " + described.isAutoIncrement(1));
    }

    static void writes(Connection db) throws SQLException {
        var lines = db.prepareStatement("INSERT INTO sales_line (sales_id, qty) VALUES (?, 7)", Statement.RETURN_GENERATED_KEYS);
        var memos = db.prepareStatement("INSERT INTO memo (id, owner) VALUES (?, 'ann')");
        for (int id = 1; id <= 3; id++) {
            lines.setInt(1, id);
            lines.addBatch();
            memos.setInt(1, id + 10);
            memos.addBatch();
        }
        expect("[1, 1, 1]", Arrays.toString(lines.executeBatch()));
        expect(3, new HashSet<>(column(lines.getGeneratedKeys(), "line_id")).size());
        expect(3, memos.executeBatch().length);

        var editor = db.createStatement(ResultSet.TYPE_FORWARD_ONLY, ResultSet.CONCUR_UPDATABLE);
        var row = editor.executeQuery("SELECT id, body FROM memo WHERE id = 11");
        row.next();
        row.updateString("body", "new");
        row.updateRow();
        expect("[1, new, null, null]", column(editor.executeQuery("SELECT body FROM memo ORDER BY id"), "body"));

        lines.setInt(1, 4);
        lines.addBatch();
        try {
            lines.executeBatch();
            throw new AssertionError("a row outside the policy was stored");
        } catch (BatchUpdateException refusal) {
            expect("42501", refusal.getSQLState());
        }
    }

    static List<String> column(ResultSet rows, String name) throws SQLException {
        var values = new ArrayList<String>();
        while (rows.next()) {
            values.add(rows.getString(name));
        }
        return values;
    }

    static void expect(Object expected, Object got) {
        if (!expected.toString().equals(got.toString())) {
            throw new AssertionError("expected " + expected + ", got " + got);
        }
    }
}
