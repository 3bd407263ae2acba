package sqltext

import (
	"errors"
	"fmt"
	"strings"
	"testing"
)

var usualMode = NewMySQLMode("STRICT_TRANS_TABLES", "utf8mb4")

func readMySQL(t *testing.T, sql string, mode MySQLMode) MySQLStatement {
	t.Helper()
	read, err := ReadMySQL(t.Context(), sql, mode)
	if err != nil {
		t.Fatalf("%s: %v", sql, err)
	}
	return read
}

func TestMySQLShape(t *testing.T) {
	gbk, raw, ansi := NewMySQLMode("", "gbk"), NewMySQLMode("NO_BACKSLASH_ESCAPES", "utf8mb4"), NewMySQLMode("ANSI_QUOTES", "utf8mb4")
	for _, c := range []struct {
		mode       MySQLMode
		sql, shape string
	}{
		{usualMode, "SELECT 'it\\'s', `a``b`, \"c\" # private\nFROM 2024_t -- private", "SELECT ?, `a``b`, ? FROM 2024_t"},
		{usualMode, "SELECT x'1f', 0x1f, _utf8mb4'a', N'a', 1.5e-3, \\N", "SELECT ?, ..."},
		{usualMode, "DELETE FROM db.2024_log WHERE a > .5", "DELETE FROM db.2024_log WHERE a > ?"},
		{usualMode, "SELECT 1--1", "SELECT ?--?"},
		{usualMode, "SELECT /* /* private */ a", "SELECT a"},
		{usualMode, "SELECT /*!40001 SQL_NO_CACHE */ 1 /*M!100100 , 'private' */", "SELECT SQL_NO_CACHE ?, ?"},
		{usualMode, "SELECT /*!99999 ' */ 'private' -- '", "SELECT" + unclear},
		{usualMode, "SELECT [it's], 'private'", "SELECT" + unclear},
		{usualMode, "SELECT 'O'Brien', 'private', 'D'Arcy'", "SELECT ?" + misquoted},
		{usualMode, `SET sql_mode = ''; SELECT 'a\', 'private'`, "SET sql_mode = ?; SELECT" + unclear},
		{raw, `SELECT 'C:\', 'private'`, "SELECT ?, ?"},
		{ansi, `SELECT "a\", 'private'`, `SELECT "a\", ?`},
		{gbk, "SELECT '\xbf\\', 'private'", "SELECT" + unclear},
		{gbk, "SELECT '\xbf\xbf', 'a\\'b'", "SELECT ?, ?"},
		{MySQLMode{}, `SELECT "private", 'a\'b'`, "SELECT ?," + unclear},
	} {
		if got := readMySQL(t, c.sql, c.mode).Shape; got != c.shape {
			t.Errorf("%q: got %q, want %q", c.sql, got, c.shape)
		}
	}
}

func TestMySQLWrites(t *testing.T) {
	for mayWrite, statements := range map[bool][]string{
		false: {
			"SELECT count(*), replace(a, 'b', 'c') FROM t WHERE id IN (1) LOCK IN SHARE MODE", "WITH c (a) AS (SELECT 1) TABLE c", "(SELECT 1)", "SHOW CREATE TABLE t",
			"SET NAMES utf8mb4; USE shop; DESC t", "LOCK TABLES `t` READ /*!32311 LOCAL */", "/*M!100100 SET @@max_statement_time = 0 */", "BEGIN; COMMIT;", "SELECT 1 INTO @a",
		},
		true: {
			"SELECT fix()", "SELECT count (1)", "SELECT shop.now()", "SELECT `now`()", "SELECT 1 INTO OUTFILE 'x'", "SELECT 1e1into dumpfile 'x'", "SELECT NEXT VALUE FOR s",
			"SELECT 1 /*! ; DELETE FROM t */", "/*!99999 SELECT */ DROP TABLE t", "SELECT fix /*!99999 , now*/()", "SELECT 1 #\n; DROP TABLE t", "SET GLOBAL read_only = 0",
			"SET @@global.read_only = 0", "SET PASSWORD = 'a'", "SET STATEMENT a = 1 FOR DROP TABLE t", "EXECUTE IMMEDIATE 'DO 1'", "BEGIN NOT ATOMIC DO 1; END", "START SLAVE",
			"WITH c AS (SELECT 1) DELETE FROM t", "ANALYZE SELECT 1", "KILL 7", "DO fix()", `SET sql_mode = 'ANSI_QUOTES'; SELECT "fix"()`, "a: LOOP LEAVE a; END LOOP",
		},
	} {
		for _, sql := range statements {
			if readMySQL(t, sql, usualMode).Write != mayWrite {
				t.Errorf("%q may write: %v", sql, !mayWrite)
			}
		}
	}
}

func TestMySQLPasswordsAreRemoved(t *testing.T) {
	for _, sql := range []string{
		"CREATE USER 'eve'@'%' IDENTIFIED BY § PASSWORD EXPIRE, bob IDENTIFIED BY PASSWORD §",
		"ALTER USER eve IDENTIFIED WITH caching_sha2_password BY § REPLACE §",
		"GRANT ALL ON *.* TO eve IDENTIFIED VIA ed25519 USING PASSWORD(§); SELECT 'kept' AS a",
		"SET PASSWORD FOR 'eve'@'%' = §",
		"CHANGE MASTER TO MASTER_HOST = 'kept', MASTER_PASSWORD = § §",
		"UPDATE mysql.user SET authentication_string = § WHERE user = 'eve'",
		`EXECUTE IMMEDIATE "CREATE USER eve IDENTIFIED BY §"`,
		"/*!40000 SET PASSWORD = § */",
		"DO 1 # CREATE USER eve IDENTIFIED BY §",
	} {
		got, want := readMySQL(t, strings.ReplaceAll(sql, "§", "'hunter2'"), usualMode).Text, strings.ReplaceAll(sql, "§", Removed)
		if got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
	for sql, want := range map[string]string{
		`SELECT 'mysql://eve:hunter2@db/t', '[{"password": "hunter2"}]'`: `SELECT 'mysql://eve:` + Removed + `@db/t', '[{"password": ` + Removed + `}]'`,
		"SELECT identified FROM t WHERE a = 'kept' ORDER BY a":           "SELECT identified FROM t WHERE a = 'kept' ORDER BY a",
		"UPDATE t SET password = `other` WHERE a = 'kept'":               "UPDATE t SET password = `other` WHERE a = 'kept'",
	} {
		if got := readMySQL(t, sql, usualMode).Text; got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
	if got := readMySQL(t, "UPDATE t SET a = ?, password = ? WHERE id = ?", usualMode).SecretParameters; fmt.Sprint(got) != "[2]" {
		t.Errorf("the secret parameters are %v", got)
	}
	for _, sql := range []string{"CREATE USER eve IDENTIFIED BY hunter2", "SET PASSWORD = hunter2", "CHANGE MASTER TO MASTER_PASSWORD = hunter2", "SET PASSWORD = PASSWORD(hunter2)", "SET PASSWORD = 'it's'", `SET sql_mode = ''; SET PASSWORD = 'a\'; DROP TABLE t; -- '`} {
		if _, err := ReadMySQL(t.Context(), sql, usualMode); !errors.As(err, new(UnclearPassword)) {
			t.Errorf("%s: got %v", sql, err)
		}
	}
}

func TestDescribeTakesMySQLShapes(t *testing.T) {
	for shape, want := range map[string]string{
		"UPDATE LOW_PRIORITY IGNORE `my``t` SET a = ?":                                 "update table my`t # ALL",
		"REPLACE t VALUES (?); INSERT INTO t VALUES (?) ON DUPLICATE KEY UPDATE a = ?": "upsert table t; upsert table t",
		"UPDATE a x JOIN b SET b.n = ?; DELETE x FROM a x":                             "read b, unknown update; unknown delete",
		"USE shop; LOAD DATA INFILE ? INTO TABLE t; RENAME TABLE a TO b, c TO d":       "; copy table t; alter table a, alter table c",
		"CREATE USER ?@? IDENTIFIED BY ?; SET GLOBAL read_only = ?":                    "create role " + UnnamedAccount + "; alter setting read_only",
		"CREATE PROCEDURE p() BEGIN DO ?; DELETE FROM t; END":                          "create procedure p CUT",
		"BEGIN NOT ATOMIC DO ?; DELETE FROM t; END":                                    "unknown begin CUT",
	} {
		if got := described(shape); got != want {
			t.Errorf("%s: got %q, want %q", shape, got, want)
		}
	}
}

func FuzzMySQL(f *testing.F) {
	f.Add("SET PASSWORD = 'a' /*!50000 # identified by b\n*/; DO \"password = 'c\\'d'\", `e`", true)
	f.Fuzz(func(t *testing.T, sql string, isKnown bool) {
		mode := map[bool]MySQLMode{true: usualMode}[isKnown]
		read, err := ReadMySQL(t.Context(), sql, mode)
		if err != nil {
			return
		}
		kept := 0
		for _, secret := range read.Secrets {
			if secret.From < kept || secret.To < secret.From {
				t.Fatalf("the secrets %v overlap", read.Secrets)
			}
			kept = secret.To
		}
		if len(read.Shape) > MaxShape+400 || (read.Opaque && !read.Write) || (len(read.Secrets) == 0 && read.Text != sql) {
			t.Fatalf("got %+v", read)
		}
		Describe(read.Shape)
	})
}
