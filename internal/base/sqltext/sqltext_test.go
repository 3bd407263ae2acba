package sqltext

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"
)

var plain = Dialect{PlainEncoding: true}

const unclear, misquoted = " [cut: the server may read the rest in more than one way]", " [cut: a quote seems to be out of place]"

func TestShape(t *testing.T) {
	for sql, want := range map[string]string{
		"select  a,b\nFROM t -- secret\nWHERE x = 'it''s' AND y>-1.5e+3 /* a /* nested */ secret */ AND z = $1": "select a, b FROM t WHERE x = ? AND y>-? AND z = $1",
		`SELECT E'a\'b', $$x'$$, $a$ $$ $b$a$, U&'d\0061', B'1', x'1F', N'n', 0x1F, 1_000, .5`:                  "SELECT ?, ...",
		"SELECT E'a'\n -- c\n'b\\'c' AS x":                           "SELECT ? AS x",
		`SELECT "a""'b", a$$b, t1.c2 FROM t`:                         `SELECT "a""'b", a$$b, t1.c2 FROM t`,
		`INSERT INTO t VALUES (1,'a'),(2,'b'), (3,'c') RETURNING id`: "INSERT INTO t VALUES (?, ?), ... RETURNING id",
		`SELECT 'C:\' || 'x'`:                                        "SELECT ? || ?",
		"SELECT 1 --\r; DELETE FROM t":                               "SELECT ? ; DELETE FROM t",
		"SELECT 2*/*x*/3":                                            "SELECT ?* ?",
		"SELECT 'never closed":                                       "SELECT ?",
		`SELECT "never closed`:                                       "SELECT ?",
		"SELECT 'O'Brien', 'secret', 'D'Arcy'":                       "SELECT ?" + misquoted,
		"SELECT 'the dogs' bone', 'secret'":                          "SELECT ?" + misquoted,
		"SELECT 'the dogs' bone secret and cats' toy' FROM t":        "SELECT ?" + misquoted,
		"SELECT 'a', interval'1 day' WHERE b LIKE'c'":                "SELECT ?, interval? WHERE b LIKE?",
		"SELECT 1into t":                                             "SELECT" + unclear,
		"SELECT * FROM café;":                                        "SELECT * FROM café;",
		`SELECT 'a\'; DELETE FROM t; --'`:                            "SELECT" + unclear,
		`SELECT 'a\', 'secret`:                                       "SELECT" + unclear,
		`SELECT 0xa$$; DELETE FROM t; --$$`:                          "SELECT" + unclear,
		"/*" + strings.Repeat("x", 1<<20) + "*/" + strings.Repeat(" ", 1<<20) + "DELETE FROM t": "DELETE FROM t",
		"SELECT 1 IN (" + strings.Repeat("1,", 1<<16) + "1); DROP TABLE t":                      "SELECT ? IN (?, ...); DROP TABLE t",
	} {
		if got, err := Read(t.Context(), sql, plain); got.Shape != want || got.Text != sql || err != nil {
			t.Errorf("%.80q: got %.200q, %v", sql, got.Shape, err)
		}
	}
}

func TestPaddingDoesNotHideAWrite(t *testing.T) {
	got, _ := Read(t.Context(), strings.Repeat("SELECT a;", 1000)+"DELETE FROM t; SELECT 1", plain)
	if !got.Write || !strings.HasSuffix(got.Shape, "[cut: it is too long for the log; what may write: DELETE]") || len(got.Shape) > MaxShape+100 {
		t.Errorf("got %+v", got.Shape)
	}
}

func TestAnotherEncodingDoesNotHideAWrite(t *testing.T) {
	for _, sql := range []string{
		"SELECT E'\x95\\'; DELETE FROM t; --'", "SELECT E'\x81_''; DELETE FROM t; --'", "SELECT 1 AS \x83|$$; DELETE FROM t; --$$",
		"SELECT $\x83|$'$\x83|$; DELETE FROM t; --'", "SELECT 'a'\x81\xb0E'\\''; DELETE FROM t; --'",
	} {
		if got, _ := Read(t.Context(), sql, Dialect{}); !got.Write || !strings.HasSuffix(got.Shape, unclear) {
			t.Errorf("%q: got %+v", sql, got)
		}
	}
	if got, _ := Read(t.Context(), "SELECT '\x95\\\x8e\xa6', 'é' FROM t", Dialect{}); got.Write {
		t.Errorf("got %+v", got)
	}
}

func TestWrite(t *testing.T) {
	for want, texts := range map[bool][]string{
		false: {
			"", ";", "SELECT count(*), pg_catalog.pg_get_userbyid(1) FROM t WHERE a IN (1) AND b = 'delete'", "(VALUES (1))", "begin; SHOW all; COMMIT",
			`SELECT "update" FROM t`, "COPY s.t (a, b) TO stdout", "COPY (SELECT 1) TO STDOUT", "EXPLAIN (ANALYZE) TABLE t", "PREPARE p(int) AS SELECT $1",
			"SELECT pg_catalog.set_config('search_path', '', false)", "LOCK TABLE a, b IN ACCESS SHARE MODE NOWAIT", "SELECT t.a, (t).* FROM s.t", `SELECT U&"a" UESCAPE '!' FROM t`,
			"PREPARE transaction AS SELECT 1", "ROLLBACK TO s", "SET CONSTRAINTS ALL DEFERRED",
		},
		true: {
			"update t set a = 1", "SELECT 1; TRUNCATE t", "WITH d AS (DELETE FROM t RETURNING *) TABLE d", "SELECT 1 INTO t", "EXPLAIN ANALYZE EXECUTE p",
			"SELECT pg_terminate_backend(1)", "SELECT mine.count(1)", `SELECT "f" (1)`, "COPY t FROM STDIN", "COPY t TO '/tmp/x'", "COPY (SELECT f()) TO STDOUT",
			"DO $$$$", "COMMIT PREPARED 'x'", "SELECT(f())", `SELECT 1 AS "as", f(1)`,
			"SELECT (oid).lo_unlink FROM pg_largeobject_metadata", "SELECT ('ids'::regclass).nextval", `SELECT U&"setval" UESCAPE '!' ('ids', 1)`,
			`SELECT U&"\0073etval"('ids', 1)`, "SELECT o.lo_unlink FROM unnest(ARRAY[1::oid]) o", `SELECT o.U&"x" FROM t o`, "SELECT (a).f", "SELECT a[1].f", "SELECT $1.f",
			"PREPARE TRANSACTION 'x'", "COPY t FROM '/f' WHERE a SIMILAR TO stdout", "COPY stdout TO '/f'", "LOCK t", "LOCK t IN ACCESS EXCLUSIVE MODE", "NOTIFY a", "EXECUTE p",
		},
	} {
		for _, sql := range texts {
			if got, _ := Read(t.Context(), sql, plain); got.Write != want {
				t.Errorf("%s: got %v", sql, got.Write)
			}
		}
	}
	if got, _ := Read(t.Context(), `PREPARE One AS SELECT 1; prepare "T""wo"(int) AS SELECT 2; COPY t FROM STDIN`, plain); fmt.Sprint(got.Prepares, got.Copies) != `[one T"wo] true` {
		t.Errorf("got %+v", got)
	}
}

var passwords = map[string]string{
	`ALTER ROLE a PASSWORD 'hunter2' VALID UNTIL '2030'`:                        `ALTER ROLE a PASSWORD # VALID UNTIL '2030'`,
	`create user a encrypted Password/* c */E'hun\'ter2'; SELECT 1`:             `create user a encrypted Password/* c */#; SELECT 1`,
	`ALTER ROLE a PASSWORD $x$hunter2$x$`:                                       `ALTER ROLE a PASSWORD #`,
	`ALTER ROLE a PASSWORD U&'hunter2'`:                                         `ALTER ROLE a PASSWORD #`,
	"ALTER ROLE a PASSWORD 'h'\n'hunter2'":                                      `ALTER ROLE a PASSWORD #`,
	`ALTER ROLE a PASSWORD 'hunter2\'`:                                          `ALTER ROLE a PASSWORD #`,
	`ALTER ROLE a PASSWORD 'hunter2`:                                            `ALTER ROLE a PASSWORD #`,
	`ALTER USER MAPPING FOR a SERVER s OPTIONS (SET "password" 'hunter2')`:      `ALTER USER MAPPING FOR a SERVER s OPTIONS (SET "password" #)`,
	`UPDATE users SET user_password = 'hunter2', name = 'b'`:                    `UPDATE users SET user_password = #, name = 'b'`,
	`DO $$ BEGIN ALTER ROLE a PASSWORD 'hunter2'; END $$`:                       `DO $$ BEGIN ALTER ROLE a PASSWORD #; END $$`,
	`DO 'BEGIN EXECUTE ''ALTER ROLE a PASSWORD ''''hunter2''''''; END'`:         `DO 'BEGIN EXECUTE ''ALTER ROLE a PASSWORD #''; END'`,
	`SELECT dblink('host=h password=hunter2 user=u', 'SELECT 1')`:               `SELECT dblink('host=h password=# user=u', 'SELECT 1')`,
	`CREATE SUBSCRIPTION s CONNECTION 'password = ''hunter2 x'''`:               `CREATE SUBSCRIPTION s CONNECTION 'password = #'`,
	`SELECT f('postgres://u:hunter2@h/d?sslpassword=hunter2&a=b')`:              `SELECT f('postgres://u:#@h/d?sslpassword=#&a=b')`,
	`UPDATE u SET password = ('hunter2')`:                                       `UPDATE u SET password = (#)`,
	`UPDATE u SET password = 'hunter2' WHERE id = 550e8400-e29b-41d4`:           `UPDATE u SET password = # WHERE id = 550e8400-e29b-41d4`,
	"-- ALTER ROLE a PASSWORD 'hunter2';\nSELECT 1 /* password: hunter2 */ + 1": "-- ALTER ROLE a PASSWORD '#\nSELECT 1 /* password: #*/ + 1",
	`DO $$ DECLARE new_password text := 'hunter2'; BEGIN END $$`:                `DO $$ DECLARE new_password text := #; BEGIN END $$`,
	`SELECT f('host=h password=hunter2 dbname=' || 'x')`:                        `SELECT f('host=h password=# dbname=' || 'x')`,
	`SELECT f('Host=h;User Id=u;Password=hunter2;Port=1')`:                      `SELECT f('Host=h;User Id=u;Password=#;Port=1')`,
	`SELECT f('postgres://u:hunter/2@x@h/d')`:                                   `SELECT f('postgres://u:#@h/d')`,

	`CREATE ROLE r LOGIN PASSWORD 'hunter2'SUPERUSER`:                       `CREATE ROLE r LOGIN PASSWORD #SUPERUSER`,
	`CREATE ROLE r PASSWORD 'hunter2'"superuser"`:                           `CREATE ROLE r PASSWORD #"superuser"`,
	`DO E'BEGIN -- password: hunter2\nDELETE FROM flags; END'`:              `DO E'BEGIN -- password: #\nDELETE FROM flags; END'`,
	`DO E'BEGIN -- password: hunter2\x0aDELETE FROM flags; END'`:            `DO E'BEGIN -- password: #\x0aDELETE FROM flags; END'`,
	`DO E'BEGIN PERFORM password \047hunter2\u0027; DELETE FROM t; END'`:    `DO E'BEGIN PERFORM password #; DELETE FROM t; END'`,
	`DO LANGUAGE plsh $$ echo -- password: hunter2; rm -r / $$`:             `DO LANGUAGE plsh $$ echo -- password: #; rm -r / $$`,
	"SELECT 1 /* password: hunter2 /* */ ; DELETE FROM t; */":               "SELECT 1 /* password: #/* */ ; DELETE FROM t; */",
	"SELECT 1 -- was postgres://u:hunter2@h/d, see":                         "SELECT 1 -- was postgres://u:#@h/d, see",
	`UPDATE t SET config = '{"password": "hunter2", "a": 1}'`:               `UPDATE t SET config = '{"password": #, "a": 1}'`,
	`INSERT INTO t VALUES ('"password"=>"hunter2"', 'password: "hunter2"')`: `INSERT INTO t VALUES ('"password"=>#', 'password: #')`,
	`SET app.password TO 'hunter2'`:                                         `SET app.password TO #`,

	`SELECT u.password "pw" FROM users u`:                             `SELECT u.password "pw" FROM users u`,
	`SELECT 'https://example.com:8080?email=a@b.c'`:                   `SELECT 'https://example.com:8080?email=a@b.c'`,
	`CREATE ROLE a IN ROLE password, pg_execute_server_program`:       `CREATE ROLE a IN ROLE password, pg_execute_server_program`,
	`ALTER ROLE password RENAME TO b`:                                 `ALTER ROLE password RENAME TO b`,
	`UPDATE u SET password = "old"."secret", passwd = "old_password"`: `UPDATE u SET password = "old"."secret", passwd = "old_password"`,
	`SELECT password = 'x'AND f() -- reset the password`:              `SELECT password = #AND f() -- reset the password`,
	`ALTER ROLE a PASSWORD NULL`:                                      `ALTER ROLE a PASSWORD NULL`,
	`CREATE ROLE a IN ROLE password SUPERUSER`:                        `CREATE ROLE a IN ROLE password SUPERUSER`,
	`DO $$ BEGIN password=1;DELETE/**/FROM/**/t; END$$`:               `DO $$ BEGIN password=1;DELETE/**/FROM/**/t; END$$`,
	`SELECT 'the password''s gone', password FROM t`:                  `SELECT 'the password''s gone', password FROM t`,
}

func TestWhatOnlyResemblesAPasswordIsKept(t *testing.T) {
	for _, sql := range []string{
		`ALTER TABLE "users" RENAME COLUMN "password" TO "pw_hash"`, `GRANT SELECT ON TABLE public.reset_password TO "app-user"`,
		`CREATE FUNCTION "login"("email" "text", "password" "text") RETURNS int`, `CREATE UNLOGGED TABLE "t" ("password" "text")`,
		`UPDATE "User" SET "password" = "tempHash"`, `DELETE FROM "reset_password" "r"`, `VALUES ('Click "Forgot password" to "reset" it')`,
		`CREATE FUNCTION f() RETURNS void LANGUAGE sql AS 'UPDATE flags SET n=1 /*;password=*/, admin=true'`,
		`COPY user_password TO '/var/www/out.csv'`, `DO LANGUAGE password $$ BEGIN DELETE FROM t; END $$`,
	} {
		if got, err := Read(t.Context(), sql, plain); got.Text != sql || err != nil {
			t.Errorf("%s: got %q, %v", sql, got.Text, err)
		}
	}
}

func TestPasswords(t *testing.T) {
	for sql, want := range passwords {
		got, err := Read(t.Context(), sql, plain)
		if got.Text != strings.ReplaceAll(want, "#", Removed) || strings.Contains(got.Shape, "hunter") || err != nil {
			t.Errorf("%s: got %+v, %v", sql, got, err)
		}
	}
	if got, _ := Read(t.Context(), "UPDATE u SET name = $1, password = $2", plain); fmt.Sprint(got.SecretParameters) != "[2]" {
		t.Errorf("got %+v", got)
	}
	if got := ValueWithoutPassword("postgres://u:hunter2@h"); got != "postgres://u:"+Removed+"@h" {
		t.Errorf("got %s", got)
	}
	for _, sql := range []string{`ALTER ROLE a PASSWORD 'x\'; DELETE FROM t; --'`, `DO $$ BEGIN PERFORM password 'x\'; DELETE FROM t; --'` + "\nEND $$"} {
		if _, err := Read(t.Context(), sql, Dialect{Backslashes: true, PlainEncoding: true}); !errors.Is(err, errAmbiguous) {
			t.Errorf("%s: got %v", sql, err)
		}
	}
}

// Whatever comes before and after, a literal that the lexer reaches stays out of the shape, and a password out of the text.
func FuzzRead(f *testing.F) {
	for sql := range passwords {
		f.Add(sql, false, true)
	}
	f.Add("SELECT E'\x95\\' /* $a$ */ \"x", true, false)
	f.Fuzz(func(t *testing.T, sql string, backslashes, plainEncoding bool) {
		d := Dialect{Backslashes: backslashes, PlainEncoding: plainEncoding}
		got, err := Read(t.Context(), sql, d)
		if err == nil && (len(got.Shape) > 2*MaxShape || (!mayHoldSecret(sql) && got.Text != sql)) {
			t.Fatalf("got %+v", got)
		}
		if strings.Contains(sql, "hunter") {
			return
		}
		got, _ = Read(t.Context(), "SELECT 'hunter1'; ALTER ROLE a PASSWORD 'hunter2' ;"+sql, d)
		if strings.Contains(got.Shape, "hunter") || strings.Contains(got.Text, "hunter2") {
			t.Fatalf("got %+v", got)
		}
	})
}

func TestAPasswordThatCannotBeRemovedExactlyIsRefused(t *testing.T) {
	for _, sql := range []string{
		`ALTER ROLE a PASSWORD "hunter2";`, `ALTER USER a WITH PASSWORD hunter2!x;`, `ALTER ROLE a PASSWORD correct-hunter2 battery LOGIN; SELECT 1`,
		"ALTER ROLE a PASSWORD `hunter2`", `ALTER ROLE a PASSWORD #hunter2 LOGIN`, `ALTER ROLE a PASSWORD 'it's hunter2';`, `ALTER ROLE a PASSWORD 'a' hunter2 'b'`,
		`UPDATE u SET password = 'it's hunter2'`, `UPDATE u SET password = 'dogs' hunter2'`, `UPDATE u SET password = "hunter2" WHERE true`,
		`DO $$ BEGIN ALTER ROLE a PASSWORD "hunter2"; END $$`, `CREATE USER MAPPING FOR a SERVER s OPTIONS (password "hunter2")`, `DO U&'BEGIN -- password: x\000aDELETE FROM t; END'`,
		`DO $$ BEGIN EXECUTE 'ALTER ROLE a PASSWORD "hunter2"'; END $$`, `COPY t TO PROGRAM 'password=x;rm${IFS}-r'`,
	} {
		_, err := Read(t.Context(), sql, plain)
		if _, unclear := errors.AsType[UnclearPassword](err); !unclear {
			t.Errorf("%s: got %v", sql, err)
		}
	}
}

func TestAMisquotedValueIsNotListedAsAWrite(t *testing.T) {
	got, _ := Read(t.Context(), "UPDATE flags SET name = 'Mr O'Brien rang; hunter2 is his new PIN' WHERE lit", plain)
	if got.Shape != "UPDATE flags SET name = ? [cut: a quote seems to be out of place; what may write: UPDATE]" {
		t.Errorf("got %s", got.Shape)
	}
}

func TestExecuteReadsOnlyWhileNothingCanHavePreparedAWrite(t *testing.T) {
	for sql, want := range map[string]string{
		"EXECUTE p('1')": "[false]", "EXECUTE p(f())": "[true]", "DO $$$$; EXECUTE p": "[true true]",
	} {
		got, _ := Read(t.Context(), sql, Dialect{PlainEncoding: true, PreparedOnlyRead: true})
		var writes []bool
		for _, c := range got.Commands {
			writes = append(writes, c.Write)
		}
		if fmt.Sprint(writes) != want {
			t.Errorf("%s: got %v", sql, writes)
		}
	}
}

func TestKindOfCommand(t *testing.T) {
	for want, texts := range map[Command][]string{
		{Kind: Ordinary, Write: true}:     {"UPDATE t SET system = 1", "CREATE INDEX ON t (a)", "DO $$ BEGIN INSERT INTO t VALUES (1) ON CONFLICT DO NOTHING; END $$ LANGUAGE plpgsql"},
		{Kind: Maintenance, Write: true}:  {"VACUUM", "CREATE INDEX CONCURRENTLY ON t (a)", "ROLLBACK PREPARED 'x'"},
		{Kind: Procedure, Write: true}:    {"CALL p()", "DO $$ BEGIN Commit; END $$", `DO E'\x43OMMIT'`, "DO $$ x $$ LANGUAGE plperl", "DO $a$ BEGIN DO /*nothing*/ E'x'; END $a$"},
		{Kind: Ending}:                    {"END", "COMMIT AND CHAIN", "ROLLBACK WORK;"},
		{Kind: Savepoint, Savepoint: "a"}: {"SAVEPOINT A", `RELEASE SAVEPOINT "a"`, "ROLLBACK WORK TO a"},
		{Kind: Savepoint}:                 {`SAVEPOINT U&"a"`, "RELEASE é"},
	} {
		for _, sql := range texts {
			if got, _ := Read(t.Context(), sql, plain); len(got.Commands) != 1 || got.Commands[0] != want {
				t.Errorf("%s: got %+v", sql, got.Commands)
			}
		}
	}
	for _, sql := range []string{"CREATE RULE r AS ON INSERT TO t DO (SELECT 1; SELECT 2)", "CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT 1; END"} {
		if got, _ := Read(t.Context(), sql, plain); !got.Opaque || got.Commands != nil {
			t.Errorf("%s: got %+v", sql, got)
		}
	}
}

func TestReadingEndsWithItsConnection(t *testing.T) {
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	for _, sql := range []string{"SELECT 1", "UPDATE u SET password = 'x'"} {
		if _, err := Read(ended, sql, plain); !errors.Is(err, context.Canceled) {
			t.Errorf("%s: got %v", sql, err)
		}
	}
}

// BenchmarkGrowth reports how much longer 16 times the text takes, divided by 16. Linear work gives about 1.
func BenchmarkGrowth(b *testing.B) {
	for name, parts := range map[string][3]string{
		"glued passwords": {"", "update u set password='x'where id=1;", ""},
		"addresses":       {"SELECT '", `"http://h:80/a",`, "@'"},
		"a comment":       {"SELECT $$ -- ", "password=x;://a:", "$$"},
		"nested lists":    {"SELECT ", strings.Repeat("(", 500) + strings.Repeat(")", 500) + ",", "1"},
	} {
		b.Run(name, func(b *testing.B) {
			took := func(size int) float64 {
				sql, began := parts[0]+strings.Repeat(parts[1], size/len(parts[1]))+parts[2], time.Now()
				if _, err := Read(b.Context(), sql, plain); err != nil {
					b.Fatal(err)
				}
				return time.Since(began).Seconds()
			}
			for b.Loop() {
				small, large := took(256<<10), took(4<<20)
				b.ReportMetric(large/small/16, "growth")
				b.ReportMetric(large*1000/4, "ms/MiB")
			}
		})
	}
}
