package harness

import (
	"context"
	"crypto/tls"
	"database/sql"
	"errors"
	"fmt"
	"os/exec"
	"strings"
	"sync"
	"testing"

	"github.com/go-sql-driver/mysql"

	"github.com/breakglass/breakglass/internal/base/setting"
	"github.com/breakglass/breakglass/internal/dev/child"
)

// MySQLName is that of a [MySQL] target.
const MySQLName = "billing-db"

// A mariaDB is the real server that the tests of one package share. It offers TLS, and its root has no password.
type mariaDB struct {
	port           int
	authority, key string
	root           *sql.DB
}

var (
	sharedMariaDB   *mariaDB
	startingMariaDB sync.Mutex
)

func mariaDBFor(t testing.TB) *mariaDB {
	startingMariaDB.Lock()
	defer startingMariaDB.Unlock()
	if sharedMariaDB != nil {
		return sharedMariaDB
	}
	home, m := Must(child.NewHome("mariadb"))(t), &mariaDB{port: Port(t)}
	certificate, key := Certificate(t)
	m.authority = Must(home.WriteFile("tls.crt", certificate))(t)
	m.key = Must(home.WriteFile("tls.key", key))(t)
	shared := []string{"--no-defaults", "--datadir=" + home.Dir + "/data", "--innodb-log-file-size=32M"}
	Check(t, home.Run(Program(t, "mariadb-install-db"), append(shared, "--skip-test-db", "--auth-root-authentication-method=normal")...))
	process := Must(home.Start("KILL", Program(t, "mariadbd"), append(shared, fmt.Sprint("--port=", m.port), "--bind-address=127.0.0.1", "--socket=socket",
		"--skip-name-resolve", "--max-connections=500", "--max-allowed-packet=64M", "--innodb-flush-log-at-trx-commit=2",
		"--ssl-ca="+m.authority, "--ssl-cert="+m.authority, "--ssl-key="+m.key)...))(t)
	cleanups.Store("mariadb", func() { process.Stop(); home.Remove() })
	m.root = Must(sql.Open("mysql", fmt.Sprintf("root@tcp(127.0.0.1:%d)/?multiStatements=true", m.port)))(t)
	Eventually(t, func() error {
		if err := m.root.Ping(); err != nil {
			return fmt.Errorf("%w: %s", err, process.Output())
		}
		return nil
	})
	sharedMariaDB = m
	return m
}

// A MySQL is a database in a real MariaDB, and the settings that put it behind a gate.
type MySQL struct {
	t testing.TB
	// Database is also the name of its account, whose password is "test".
	Database, Upstream string
	// Authority and Key are the files of the gate's certificate. The other two are the server's.
	Authority, Key, ServerAuthority, ServerKey string
	Port, ServerPort                           int
	// Root is the server's administrator.
	Root *sql.DB
}

// NewMySQL makes an empty database, and an account that has only that.
func NewMySQL(t testing.TB) *MySQL {
	server, name := mariaDBFor(t), fmt.Sprint("test", databases.Add(1))
	Must(server.root.Exec(fmt.Sprintf("CREATE DATABASE %s; CREATE USER %[1]s IDENTIFIED BY 'test'; GRANT ALL ON %[1]s.* TO %[1]s", name)))(t)
	certificate, key := Certificate(t)
	return &MySQL{
		t: t, Database: name, Upstream: fmt.Sprintf("mysql://%s:test@127.0.0.1:%d/%[1]s", name, server.port), Root: server.root,
		Authority: File(t, certificate), Key: File(t, key), ServerAuthority: server.authority, ServerKey: server.key, Port: Port(t), ServerPort: server.port,
	}
}

// Settings is for [Options.Sections].
func (m *MySQL) Settings() string {
	const format = "\n[[targets]]\nname = %q\nkind = \"mysql\"\nscope = \"org\"\nlisten = \"127.0.0.1:%d\"\naddress = \"127.0.0.1:%[2]d\"\nupstream = %q\ntls_cert = %q\ntls_key = %q\n"
	return fmt.Sprintf(format, MySQLName, m.Port, m.Upstream, m.Authority, m.Key)
}

// Dial connects through the gate with go-sql-driver. It has one connection, which ends with the test.
func (m *MySQL) Dial(token string, edits ...func(*mysql.Config)) (*sql.Conn, error) {
	config := mysql.NewConfig()
	config.User, config.Passwd, config.Addr = "anyone", token, fmt.Sprint("127.0.0.1:", m.Port)
	config.TLS = &tls.Config{ServerName: "127.0.0.1", RootCAs: Must(setting.Path(m.Authority).Certificates())(m.t)}
	config.MultiStatements, config.Logger = true, &mysql.NopLogger{}
	for _, edit := range edits {
		edit(config)
	}
	pool := sql.OpenDB(Must(mysql.NewConnector(config))(m.t))
	pool.SetMaxIdleConns(0)
	ctx, cancel := context.WithTimeout(m.t.Context(), Patience)
	defer cancel()
	conn, err := pool.Conn(ctx)
	m.t.Cleanup(func() {
		if conn != nil {
			conn.Close()
		}
		pool.Close()
	})
	return conn, err
}

// Connect is [MySQL.Dial] that must succeed.
func (m *MySQL) Connect(token string, edits ...func(*mysql.Config)) *sql.Conn {
	m.t.Helper()
	return Must(m.Dial(token, edits...))(m.t)
}

// Direct connects to the server itself, as the gate's account.
func (m *MySQL) Direct() *sql.Conn {
	return m.Connect("test", func(c *mysql.Config) {
		c.User, c.Addr, c.DBName, c.TLS = m.Database, fmt.Sprint("127.0.0.1:", m.ServerPort), m.Database, nil
	})
}

// Tool returns one of MariaDB's clients, aimed at the gate. With no token, it is aimed at the server itself.
func (m *MySQL) Tool(token, program string, args ...string) *exec.Cmd {
	port, authority := m.Port, m.Authority
	if token == "" {
		token, port, authority = "test", m.ServerPort, m.ServerAuthority
	}
	own := []string{"--no-defaults", "-h127.0.0.1", fmt.Sprint("-P", port), "-u" + m.Database, "--ssl-ca=" + authority, "--ssl-verify-server-cert"}
	cmd := CommandOf(m.t, Program(m.t, program), append(own, args...)...)
	cmd.Env = append(cmd.Env, "MYSQL_PWD="+token)
	return cmd
}

// Value returns the first value that a query in the database gives, as the server's administrator.
func (m *MySQL) Value(query string) (value string) {
	m.t.Helper()
	Check(m.t, m.Root.QueryRow(fmt.Sprintf("USE %s; %s", m.Database, query)).Scan(&value))
	return value
}

// AwaitThreads waits until the account has so many threads for which a condition holds.
func (m *MySQL) AwaitThreads(condition string, want int) {
	m.t.Helper()
	Eventually(m.t, func() error {
		got := m.Value(fmt.Sprintf("SELECT count(*) FROM information_schema.PROCESSLIST WHERE USER = '%s' AND (%s)", m.Database, condition))
		if got != fmt.Sprint(want) {
			return fmt.Errorf("%s threads have %s, not %d", got, condition, want)
		}
		return nil
	})
}

// WantMySQLError fails the test unless err is an error of MySQL's protocol, with this number and all the words.
func WantMySQLError(t testing.TB, err error, number uint16, words ...string) {
	t.Helper()
	told, ok := errors.AsType[*mysql.MySQLError](err)
	for _, word := range words {
		ok = ok && strings.Contains(told.Message, word)
	}
	if !ok || told.Number != number {
		t.Fatalf("got %v, want %d with %q", err, number, words)
	}
}
