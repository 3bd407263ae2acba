package sqltext

import (
	"fmt"
	"strings"
	"testing"
)

func described(shape string) string {
	statements, isCut := Describe(shape)
	var all []string
	for _, d := range statements {
		var parts []string
		for _, c := range d.Changes {
			parts = append(parts, fmt.Sprint(c.Verb, " ", c.Kind, " ", c.Object, map[bool]string{true: " #"}[c.IsCounted], map[bool]string{true: " ALL"}[c.LacksWhere]))
		}
		for _, table := range d.Reads {
			parts = append(parts, "read "+table)
		}
		if d.Write && d.Changes == nil {
			parts = append(parts, "unknown "+d.Verb)
		}
		all = append(all, strings.Join(parts, ", "))
	}
	return strings.Join(all, "; ") + map[bool]string{true: " CUT"}[isCut]
}

func TestDescribeNamesTheObjects(t *testing.T) {
	for shape, want := range map[string]string{
		`UPDATE Orders SET a = ? WHERE id = $1`:                                                    "update table orders #",
		`update only public."Or ders" set a = (SELECT b FROM t WHERE c)`:                           "update table Or ders # ALL, read t",
		`DELETE FROM shop.orders`:                                                                  "delete table shop.orders # ALL",
		`INSERT INTO t (a) SELECT a FROM u ON CONFLICT (a) DO UPDATE SET a = ?`:                    "upsert table t #, read u",
		`WITH gone AS (DELETE FROM a RETURNING *) INSERT INTO b TABLE gone`:                        "delete table a ALL, insert table b #",
		`MERGE INTO t USING u ON a WHEN MATCHED THEN DELETE`:                                       "merge table t #",
		`SELECT extract(year FROM at), a IS DISTINCT FROM b FROM t x, u JOIN v ON f ORDER BY a, b`: "read t, read u, read v",
		`WITH c AS (SELECT * FROM t) SELECT * FROM c, generate_series(?, ?)`:                       "read t",
		`SELECT * FROM t FOR UPDATE`:                                                               "read t, unknown select",
		`TABLE t; COPY t TO STDOUT; COPY t (a) FROM STDIN`:                                         "read t; read t; copy table t #",
		`COPY (SELECT * FROM t) TO PROGRAM ?`:                                                      "read t, unknown copy",
		`BEGIN; SELECT fix(?); COMMIT;`:                                                            "; unknown select; ",
		`DROP TABLE IF EXISTS a, b CASCADE; TRUNCATE c`:                                            "drop table a, drop table b; truncate table c",
		`CREATE UNIQUE INDEX CONCURRENTLY ON t (a)`:                                                "create index on t",
		`CREATE TABLE copy_of_t AS TABLE t`:                                                        "create table copy_of_t, read t",
		`CREATE USER eve PASSWORD ?; GRANT ALL ON t TO eve, bob`:                                   "create role eve; grant role eve, grant role bob",
		`ALTER SYSTEM SET work_mem = ?; ALTER DEFAULT PRIVILEGES GRANT ALL ON x`:                   "alter setting work_mem; unknown alter",
		`DO ?; EXECUTE p(?); FUNCTION 955 lowrite`:                                                 "unknown do; unknown execute; unknown ",
		`UPDATE t SET a = ? [cut: it is too long for the log; what may write: UPDATE]`:             "update table t # CUT",
		`CREATE PROCEDURE p() BEGIN ATOMIC SELECT ?; DELETE FROM t; END`:                           "create procedure p CUT",
		`PREPARE AS SELECT * FROM t`:                                                               "",
	} {
		if got := described(shape); got != want {
			t.Errorf("%s: got %q, want %q", shape, got, want)
		}
	}
}

func FuzzDescribe(f *testing.F) {
	f.Add(`WITH "" AS (DELETE FROM a.) SELECT (((; [cut: x]`)
	f.Fuzz(func(t *testing.T, shape string) {
		statements, _ := Describe(shape)
		if len(statements) > strings.Count(shape, ";")+1 {
			t.Errorf("got %d statements", len(statements))
		}
	})
}
