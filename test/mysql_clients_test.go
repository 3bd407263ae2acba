package test

import (
	"context"
	dbsql "database/sql"
	"fmt"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/go-sql-driver/mysql"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/relay/sqlrecord"
	"github.com/breakglass/breakglass/test/harness"
)

// A billing is a world with a MariaDB database behind its gate, and a grant for it.
type billing struct {
	worldWithGrant
	*harness.MySQL
}

func startBilling(t *testing.T, o options) billing {
	t.Parallel()
	return newBilling(t, harness.NewMySQL(t), o)
}

func newBilling(t testing.TB, db *harness.MySQL, o options) billing {
	o.Sections = db.Settings() + o.Sections
	b := billing{worldWithGrant: worldWithGrant{World: harness.Start(t, o)}, MySQL: db}
	if !o.Manual {
		b.grant()
	}
	return b
}

func (b billing) open() *dbsql.Conn { return b.Connect(b.Token) }

func runSQL(conn *dbsql.Conn, query string, args ...any) error {
	return errOf(conn.ExecContext(context.Background(), query, args...))
}

func withInput(cmd *exec.Cmd, input string) *exec.Cmd {
	cmd.Stdin = strings.NewReader(input)
	return cmd
}

var wantMySQLError = harness.WantMySQLError

const mariadbScript = `DROP TABLE IF EXISTS t; DROP PROCEDURE IF EXISTS p;
CREATE TABLE t (id int PRIMARY KEY, name varchar(20)) CHARSET utf8mb4;
INSERT INTO t VALUES (1, 'größer'), (2, 'it\'s'), (3, NULL), (4, ''); SELECT row_count();
INSERT INTO t VALUES (1, "again"); SHOW WARNINGS;
BEGIN; DELETE FROM t; SELECT nothing; SHOW WARNINGS; ROLLBACK;
SELECT SQL_CALC_FOUND_ROWS * FROM t LIMIT 1; SELECT found_rows();
DELIMITER //
CREATE PROCEDURE p() BEGIN SELECT 1; SELECT * FROM t; END //
SELECT 1; SELECT 2; SELECT missing; SELECT 4 //
DELIMITER ;
CALL p();
rehash
SELECT NULL, '' FROM t WHERE 0;
`

func TestMariaDBClientsGetWhatTheyWouldDirectly(t *testing.T) {
	b := startBilling(t, options{Postgres: true})
	both := func(input, program string, args ...string) harness.Result {
		t.Helper()
		direct := harness.Finish(t, withInput(b.Tool("", program, args...), input))
		equal(t, harness.Finish(t, withInput(b.Tool(b.Token, program, args...), input)), direct)
		return direct
	}
	both(mariadbScript, "mariadb", "--force", "--default-character-set=utf8mb4", "--auto-rehash", b.Database).Want(t, 0, "größer", "Duplicate entry")
	both("", "mariadb-admin", "ping").Want(t, 0, "alive")
	check(t, runSQL(b.Direct(), "CREATE TRIGGER keep BEFORE UPDATE ON t FOR EACH ROW BEGIN SET NEW.name = 'password'; END"))
	b.revoke()
	b.Access = b.admin.Granted()
	dump := both("", "mariadb-dump", "--skip-dump-date", "--routines", b.Database).Want(t, 0, "it\\'s", "PROCEDURE").Stdout
	both("", "mariadb-dump", "--skip-dump-date", "--single-transaction", b.Database).Want(t, 0)
	for _, u := range b.Relayed() {
		if u.Session == b.SessionID && u.Write {
			t.Errorf("a dump's %q counts as a write", u.Path)
		}
	}
	check(t, runSQL(b.Direct(), "DROP TABLE t; DROP PROCEDURE p"))
	harness.Finish(t, withInput(b.Tool(b.Token, "mariadb", b.Database), dump)).Want(t, 0)
	equal(t, harness.Finish(t, b.Tool("", "mariadb-dump", "--skip-dump-date", "--routines", b.Database)).Stdout, dump)
	b.AwaitRelayed("INSERT INTO t VALUES (?, ?), ..., (?, NULL), (?, ?) → INSERT 4", "INSERT INTO t VALUES (?, ?) → ERROR 1062",
		"SELECT ?; SELECT ?; SELECT missing; SELECT ? → SELECT 1; SELECT 1; ERROR 1054", "CALL p() → rows returned: 1; rows returned: 4; rows affected: 0")
	lacks(t, b.Host("export").Stdout, "again", `gr\u00f6`)
	b.Host("doctor").Want(t, 0, "logged in to MariaDB 1", "no connection is reserved")
}

const pymysqlScript = `import os, sys, pymysql
c = pymysql.connect(host="127.0.0.1", port=int(sys.argv[1]), user=sys.argv[3], database=sys.argv[3], password=os.environ["MYSQL_PWD"], ssl={"ca": sys.argv[2]})
with c.cursor() as q:
    q.execute("CREATE OR REPLACE TABLE t (id int, name blob)")
    q.executemany("INSERT INTO t VALUES (%s, %s)", [(1, "it's \\"), (2, b"\x00\xff"), (3, None)])
    c.commit()
    q.execute("DELETE FROM t")
    c.rollback()
    c.ping(False)
    c.select_db(sys.argv[3])
    q.execute("SELECT * FROM t")
    print(q.fetchall())
`

func sysbench(t testing.TB, db *harness.MySQL, port int, password string, args ...string) string {
	// It takes its TLS files from the folder that it runs in.
	cmd := harness.CommandOf(t, harness.Program(t, "sysbench"), append([]string{
		"--mysql-host=127.0.0.1", fmt.Sprint("--mysql-port=", port), "--mysql-user=" + db.Database, "--mysql-db=" + db.Database, "--mysql-password=" + password, "--mysql-ssl",
	}, args...)...)
	authority := map[bool]string{true: db.Authority, false: db.ServerAuthority}[port == db.Port]
	for name, path := range map[string]string{"cacert.pem": authority, "client-cert.pem": db.ServerAuthority, "client-key.pem": db.ServerKey} {
		check(t, syscall.Symlink(path, filepath.Join(cmd.Dir, name)))
	}
	return harness.Finish(t, cmd).Want(t, 0).Stdout
}

func TestPyMySQLAndSysbenchWork(t *testing.T) {
	b := startBilling(t, options{})
	python := func(port int, authority, password string) string {
		cmd := harness.CommandOf(t, "/usr/bin/python3", "-c", pymysqlScript, fmt.Sprint(port), authority, b.Database)
		cmd.Env = append(cmd.Env, "MYSQL_PWD="+password)
		return harness.Finish(t, cmd).Want(t, 0, `\xff`).Stdout
	}
	equal(t, python(b.Port, b.Authority, b.Token), python(b.ServerPort, b.ServerAuthority, "test"))
	sysbench(t, b.MySQL, b.Port, b.Token, "--table-size=200", "oltp_read_write", "prepare")
	contains(t, sysbench(t, b.MySQL, b.Port, b.Token, "--table-size=200", "--events=5", "oltp_read_write", "run"), "transactions:                        5 ")
	equal(t, b.Value("SELECT count(*) FROM sbtest1"), "200")
}

func TestPreparedValuesReachMariaDBAndTheRecord(t *testing.T) {
	b := startBilling(t, options{})
	conn := b.open()
	check(t, runSQL(conn, "CREATE TABLE t (n bigint, f double, at datetime(6), name longblob, password text)"))
	const insert = "INSERT INTO t SET n = ?, f = ?, at = ?, name = ?, password = ?"
	check(t, runSQL(conn, insert, -7, 1.5, time.Date(2027, 1, 2, 3, 4, 5, 0, time.UTC), nil, "hunter2"))
	equal(t, b.Value("SELECT concat_ws(' ', n, f, at, name, password) FROM t"), "-7 1.5 2027-01-02 03:04:05.000000 hunter2")

	// With a small packet limit, the driver sends a long value ahead, in parts.
	long := strings.Repeat("0123456789", 30_000)
	check(t, runSQL(b.Connect(b.Token, func(c *mysql.Config) { c.MaxAllowedPacket = 100_000 }), insert, 1, 0, nil, long, ""))
	equal(t, b.Value("SELECT name FROM t WHERE n = 1"), long)

	// These take a second packet in each direction. The first size needs an empty one.
	for _, size := range []int{1<<24 - 1 - len("\x03SELECT ''"), 17 << 20} {
		var got string
		value := strings.Repeat("x", size)
		check(t, conn.QueryRowContext(t.Context(), "SELECT '"+value+"'").Scan(&got))
		equal(t, got == value, true)
	}
	wantMySQLError(t, runSQL(conn, "SELECT '"+strings.Repeat("x", sqlrecord.MaxMessage)+"'"), 1235, "larger than the limit of 20 MiB")
	wantMySQLError(t, runSQL(b.Connect(b.Token, func(c *mysql.Config) { c.MaxAllowedPacket = 32 << 20 }), insert, 2, 0, nil, strings.Repeat("x", 21<<20), ""), 1235, "larger than the limit")
	check(t, runSQL(conn, "DO 1"))
	b.AwaitRelayed("PREPARE AS "+insert+" → prepared", insert+" → INSERT 1", "[too long] → unrecordable")
	b.revoke()
	recorded := b.admin.Recorded(b.SessionID)
	contains(t, recorded, `"text":"-7"`, `"text":"1.5"`, "2027-01-02 03:04:05", `{"null":true},{"text":"[password removed]"}`, long)
	lacks(t, recorded, "hunter2")
}

func TestMySQLRefusalsSayWhy(t *testing.T) {
	b := startBilling(t, options{})
	wantMySQLError(t, errOf(b.Dial("wrong")), 1045, "token")
	wantMySQLError(t, errOf(b.Dial("")), 1045, "token")
	wantMySQLError(t, errOf(b.Dial(b.Token, func(c *mysql.Config) { c.TLS = nil })), 1045, "requires TLS")
	wantMySQLError(t, errOf(b.Dial(b.Token, func(c *mysql.Config) { c.DBName = "mysql" })), 1429, "refused the gate", "1044")
	harness.Finish(t, b.Tool(b.Token[:79], "mariadb", "-e", "DO 1")).Want(t, 1, "cut short", "MYSQL_PWD")
	harness.Finish(t, b.Tool(b.Token, "mariadb", "--default-auth=mysql_native_password", harness.MySQLName, "-e", "SELECT database()")).Want(t, 0, b.Database)

	conn, file := b.open(), harness.File(t, "1\n")
	check(t, runSQL(conn, "CREATE TABLE t (id int); BEGIN; INSERT INTO t VALUES (1)"))
	wantMySQLError(t, runSQL(conn, "CREATE USER eve IDENTIFIED BY hunter2"), 1235, "not in quotes")
	check(t, runSQL(conn, "COMMIT"))
	load := fmt.Sprintf("LOAD DATA LOCAL INFILE '%s' INTO TABLE t", file)
	harness.Finish(t, b.Tool(b.Token, "mariadb", "--local-infile", "-e", load)).Want(t, 1, "LOAD DATA LOCAL sends a file that would not be on record")
	harness.Finish(t, b.Tool(b.Token, "mariadb", "--local-infile", "-e", "/*!100000 "+strings.Replace(load, "DATA", "*/ DATA /*!999999 a b */", 1))).Want(t, 1, "4166")
	equal(t, b.Value("SELECT count(*) FROM t"), "1")
	b.AwaitRelayed("LOAD DATA LOCAL → unrecordable", "[unclear] → unrecordable")
	lacks(t, b.Host("export").Stdout+b.admin.RecordedSoFar(b.SessionID), "hunter2")

	b.revoke()
	wantMySQLError(t, errOf(b.Dial(b.Token)), 1045, "revoked")
}

func TestMySQLUpstreamIsVerifiedAndMayBeDown(t *testing.T) {
	t.Parallel()
	db, bastion := harness.NewMySQL(t), harness.NewBastion(t, "")
	link := harness.NewLink(t, fmt.Sprint("127.0.0.1:", db.ServerPort))
	must(db.Root.Exec(fmt.Sprintf("ALTER USER %s REQUIRE SSL", db.Database)))(t)
	db.Upstream = fmt.Sprintf("mysql://%s@%s/%[1]s", db.Database, link.Addr())
	own := fmt.Sprintf("via = \"dc2\"\npassword_file = %q\nca_file = %q\n%s", harness.File(t, "\ufefftest\r\n"), db.ServerAuthority, bastion.Settings())
	b := newBilling(t, db, options{Sections: own})
	conn, ended := b.open(), make(chan error, 1)
	check(t, runSQL(conn, "CREATE TABLE t (id int)"))
	mend := link.Cut()
	wantMySQLError(t, errOf(b.Dial(b.Token)), 1429, "cannot be reached")
	wantMySQLError(t, runSQL(conn, "DO 1"), 1927, "the upstream closed the connection")
	mend()

	conn = b.open()
	go func() { ended <- runSQL(conn, "INSERT INTO t SELECT sleep(600)") }()
	b.AwaitThreads("STATE = 'User sleep'", 1)
	b.Reload(b.Main, db.Settings()+strings.Replace(own, db.ServerAuthority, db.Authority, 1))
	wantMySQLError(t, errOf(b.Dial(b.Token)), 1429, "certificate", "ca_file")
	b.revoke()
	wantMySQLError(t, <-ended, 1927, "revoked")
	b.AwaitThreads("true", 0)
	equal(t, b.Value("SELECT count(*) FROM t"), "0")
}

func TestConnectOpensMariaDB(t *testing.T) {
	b := startBilling(t, options{})
	connect := func(more ...string) *exec.Cmd {
		cmd := commandAs(t, b.World, b.admin, "connect", harness.MySQLName)
		cmd.Args = append(cmd.Args, more...)
		cmd.Env = append(cmd.Env, "BREAK_GLASS_TOKEN="+b.Token, "SSL_CERT_FILE="+b.Authority)
		check(t, syscall.Symlink(harness.File(t, "[client]\nport = 1\npassword = mine\n"), filepath.Join(cmd.Dir, ".my.cnf")))
		return cmd
	}
	const script = "CREATE TABLE `my orders` (id int); INSERT INTO `my orders` VALUES (1), (2); BEGIN; DELETE FROM `my orders`; ROLLBACK; SELECT * FROM `my orders`; \\s"
	harness.Finish(t, withInput(connect(), script)).Want(t, 0, "What you run there is recorded", "Cipher in use", "MariaDB")
	harness.Finish(t, connect("--", "mariadb-dump", b.Database)).Want(t, 0, "(1),")
	awaitSummary(t, b.admin, b.SessionID, "my orders: table created and 2 rows inserted; rolled back: 2 rows deleted with no WHERE", "my orders: 4 rows returned")

	client := b.Tool(b.Token, "mariadb", "-e", "INSERT INTO `my orders` SELECT sleep(600)")
	sleeping := harness.Begin(t, client)
	b.AwaitThreads("STATE = 'User sleep'", 1)
	check(t, client.Process.Signal(syscall.SIGINT))
	contains(t, sleeping.Result().Stdout, "ERROR 1317")
	b.revoke()
	equal(t, regexp.MustCompile(`KILL QUERY \d{1,6}"`).MatchString(b.admin.Recorded(b.SessionID)), true)
	equal(t, b.Value("SELECT count(*) FROM `my orders`"), "2")
}

func TestMySQLGrantIsJoinedExtendedAndWatched(t *testing.T) {
	b := startBilling(t, options{Policy: allowExtension})
	runtime := runtimeDir(t)
	args := commandAs(t, b.World, b.admin, "connect", harness.MySQLName).Args[1:] // to join, both must name the same server
	connect := func(env ...string) *exec.Cmd {
		cmd := harness.Command(t, args...)
		cmd.Env = slices.Concat(cmd.Env, []string{"XDG_RUNTIME_DIR=" + runtime, "SSL_CERT_FILE=" + b.Authority}, env)
		return cmd
	}
	first := harness.Begin(t, harness.InTerminal(t, connect("BREAK_GLASS_TOKEN="+b.Token)))
	first.Shows(harness.MySQLName + ">")
	first.Type("CREATE TABLE t (name text); BEGIN; INSERT INTO t VALUES ('before');", "1 row affected")
	harness.Finish(t, withInput(connect(), "SELECT 111 * 111")).Want(t, 0, "Joined session "+b.SessionID, "12321")

	watching := harness.Begin(t, commandAs(t, b.World, b.User(bob, "security"), "watch", b.SessionID))
	watching.Shows("'before'")
	must(b.admin.Extend(t.Context(), b.SessionID, harness.MoreTime))(t)
	first.Type("INSERT INTO t VALUES ('after'); COMMIT; SELECT 7 * 8;", " 56 |")
	watching.Shows("'after'")
	equal(t, b.Value("SELECT count(*) FROM t"), "2")
	b.AwaitMetrics(b.URL, `target_up{target="`+harness.MySQLName+`"} 1`)

	b.revoke()
	watching.Result().Want(t, 0, "The session has ended")
	first.Type(`\q`)
	first.Result()
}

// Each client uses TLS. The gate uses none to its upstream, which is on the same machine.
func BenchmarkMySQL(b *testing.B) {
	const rounds = 3
	db := newBilling(b, harness.NewMySQL(b), options{Manual: true, OwnNATS: true, PostgresURL: harness.Database(b), Unchecked: true})
	service := db.Spawn(events.Roles()...)
	db.grant()
	var balancer int
	must(fmt.Sscanf(harness.HAProxy(b, fmt.Sprint("127.0.0.1:", db.ServerPort), ""), "127.0.0.1:%d", &balancer))(b)
	sysbench(b, db.MySQL, db.ServerPort, "test", "oltp_point_select", "prepare")
	selects := func(port int, password string) (count float64) {
		out := sysbench(b, db.MySQL, port, password, "--threads=32", "--time=3", "oltp_point_select", "run")
		must(fmt.Sscan(regexp.MustCompile(`queries: +(\d+)`).FindStringSubmatch(out)[1], &count))(b)
		return count
	}
	var through, balanced float64
	for range rounds {
		balanced += selects(balancer, "test")
		through += selects(db.Port, db.Token)
		db.AwaitMetrics(db.URL, "projector_lag 0")
	}
	report(b, "relay/haproxy", through, balanced)
	b.ReportMetric(through/rounds/3, "statements/s")

	check(b, runSQL(db.Direct(), "CREATE TABLE big (name varchar(1024)) ENGINE MyISAM SELECT repeat('x', 1020) AS name FROM seq_1_to_1048576"))
	dump := func(token string) time.Duration {
		return timed(func() { check(b, db.Tool(token, "mariadb-dump", "--result-file=/dev/null", db.Database, "big").Run()) })
	}
	dump("") // so that both find it in the cache
	before := memory(b, service.Cmd.Process, "VmRSS")
	report(b, "dump-relay/direct", dump(""), dump(db.Token))
	report(b, "dump-memory/before", memory(b, service.Cmd.Process, "VmRSS"), before)
}
