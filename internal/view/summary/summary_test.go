package summary

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/terminal"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/view"
)

func use(class, target, path, result string, mayWrite bool) client.Use {
	return view.Typed(client.Use{Class: class, Target: target, Path: path, Result: result, MayWrite: mayWrite, Outcome: "allowed"})
}

func query(shape, result string) client.Use { return use("statement", "db", shape, result, false) }

func write(shape, result string, outcome events.TransactionOutcome) client.Use {
	u := use("statement", "db", shape, result, true)
	u.TransactionOutcome = string(outcome)
	return u
}

func kube(summary, result string, mayWrite bool) client.Use {
	u := use("request", "prod", "/api", result, mayWrite)
	u.Summary = summary
	return u
}

func build(uses ...client.Use) *Builder {
	b := new(Builder)
	for i, u := range uses {
		u.Seq = uint64(i + 1)
		b.Add(u)
	}
	return b
}

func inWords(s client.Summary) string {
	var all []string
	for _, l := range s.Changes {
		all = append(all, "["+l.Effect+"] "+Words(l))
	}
	for _, l := range s.Reads {
		all = append(all, "[read] "+Words(l))
	}
	for _, l := range s.Flags {
		all = append(all, Words(l))
	}
	return strings.Join(all, "\n")
}

func TestEachKindOfUseIsSummedUp(t *testing.T) {
	late, secret := use("request", "wiki", "/", "", false), write("ALTER ROLE eve PASSWORD ?", "ALTER ROLE", events.Committed)
	late.Outcome, secret.Redacted = "grant_revoked", true
	proxied := client.Use{Class: "request", Method: "DELETE", Host: "admin.example.com", Path: "/users/7?reason=private", MayWrite: true, Outcome: "allowed"}
	for want, uses := range map[string][]client.Use{
		"[lasted] db: orders: 3 rows updated and 1 row deleted; rolled back: 640 rows updated with no WHERE; failed: 1 INSERT statement\n" +
			"No WHERE – db: orders: rolled back: 640 rows updated": {
			write("UPDATE orders SET a = ?", "UPDATE 640", events.RolledBack), write("UPDATE orders SET a = ? WHERE id = ?", "UPDATE 2", events.Committed),
			write("BEGIN; UPDATE orders SET a = ? WHERE b; DELETE FROM orders WHERE c; COMMIT", "BEGIN; UPDATE 1; DELETE 1; COMMIT", events.Committed),
			write("INSERT INTO orders VALUES (?); DROP TABLE never", "ERROR 23505", events.RolledBack),
		},
		"[lasted] db: c: 1 row inserted\n[unknown] db: b: outcome unknown: 2 rows inserted and an unknown number of rows deleted\n[none] db: a: rolled back: table dropped\n" +
			"Dropped or emptied – db: a: rolled back: table dropped": {
			write("DROP TABLE a", "DROP TABLE", events.RolledBack), write("INSERT INTO b VALUES (?)", "INSERT 0 2", ""),
			write("DELETE FROM b WHERE c", "", ""), write("INSERT INTO c VALUES (?)", "INSERT 0 1", events.Committed),
		},
		"[lasted] db: not attributed to any object: 1 SELECT statement that may write and 1 statement that the log does not show in full; outcome unknown: 1 CALL statement that may write\n" +
			"[read] db: the catalogue, and queries with no table: 2 statements": {
			write("SELECT fix()", "SELECT 1", events.Committed), write("CALL p()", "ERROR P0001", events.TransactionUnknown),
			write("SELECT ? [cut: a quote seems to be out of place]", "SELECT 1", events.Committed),
		},
		"[read] db: the catalogue, and queries with no table: 2 statements\n[read] db: customers: 150000 rows returned\n[read] db: pg_catalog.pg_authid: 9 rows returned\n" +
			"Secrets read – db: pg_catalog.pg_authid: 9 rows returned\nLarge export – db: customers: 150000 rows returned": {
			query("SELECT * FROM pg_catalog.pg_class c JOIN pg_namespace n ON a", "SELECT 4"), query("SHOW work_mem", "SHOW"), query("SET a = ?", "SET"),
			query("SELECT * FROM customers", "SELECT 50000"), query("COPY customers TO STDOUT", "COPY 100000"), query("TABLE pg_catalog.pg_authid", "SELECT 9"),
		},
		"[lasted] db: role eve: altered\nNew or changed access – db: role eve: altered\n" +
			"Removed from the recording – db: 1 statement had a password, a token or a Secret\nUsed after the end – wiki: 1 attempt refused": {secret, late},
		"[lasted] fleet: /etc/app.conf: written, 2 KiB\n[lasted] fleet: \"/root/a b\": renamed to /root/.ssh/authorized_keys\n" +
			"[unknown] fleet: not attributed to any object: outcome unknown: 1 shell opened and 1 command run\n[none] fleet: /x: failed: not removed\n" +
			"[read] fleet: /etc/shadow: read, 1 KiB\nNew or changed access – fleet: \"/root/a b\": renamed to /root/.ssh/authorized_keys\n" +
			"New or changed access – fleet: useradd was run\nSecrets read – fleet: /etc/shadow: read, 1 KiB": {
			use("file", "fleet", "start", "exit 0", false), use("file", "fleet", "write /etc/app.conf mode=0644", "ok, 2048 bytes written", true),
			use("file", "fleet", `rename "/root/a b" to /root/.ssh/authorized_keys`, "ok", true), use("file", "fleet", "remove /x", "ERROR no such file", true),
			use("file", "fleet", "read /etc/shadow", "ok, 1024 bytes read", false), use("shell", "fleet", "", "exit 0", true), use("command", "fleet", "/sbin/useradd", "exit 1", true),
		},
		"[lasted] prod: pod web-1 in shop: deleted\n[none] prod: clusterrolebinding mine: failed: 1 create request\n[read] prod: secrets in shop: listed\n" +
			"New or changed access – prod: clusterrolebinding mine: failed: 1 create request\nSecrets read – prod: secrets in shop: listed": {
			kube("discovery", "200", false), kube("delete pod web-1 in shop", "200", true), kube("list secrets in shop", "200", false), kube("create clusterrolebinding mine", "403", true),
		},
		"[lasted] db: t: 500 rows inserted or updated; outcome unknown: an unknown number of rows updated\n[unknown] prod: pod a: outcome unknown: deleted\n" +
			"[none] prod: pod b: only as a dry run: deleted": {
			write("INSERT INTO t VALUES (?) ON CONFLICT (a) DO UPDATE SET b = ?", "INSERT 0 500", events.Committed),
			write("UPDATE t SET a = ? WHERE b", "ERROR 08P01", events.TransactionUnknown), kube("delete pod a", "504", true), kube("delete pod b, as a dry run", "200", true),
		},
		"[unknown] admin.example.com: /users/7: allowed, with no result on record: 1 DELETE request": {proxied},
	} {
		if got := inWords(build(uses...).Summary()); got != want {
			t.Errorf("got\n%s\nwant\n%s", got, want)
		}
	}
}

func TestSessionItselfCanBeFlagged(t *testing.T) {
	s := grant.Session{Status: grant.Revoked, RevokedBy: "ops", NotStopped: []string{"db"}, Issued: grant.Moment{Seq: 1, At: time.Now()}}
	s.Grantee = "admin"
	b := new(Builder)
	b.AddSession(s, true)
	got := b.Summary()
	if want := "Could not be stopped – db: work that admin started may still be running\nCut off – ops revoked the grant of admin"; inWords(got) != want || len(got.Caveats) != 1 {
		t.Errorf("got %s, with %q", inWords(got), got.Caveats)
	}
}

func TestNoWriteIsDroppedInAnyOrder(t *testing.T) {
	var uses []client.Use
	for i := range 3 * maxLines {
		u := write(fmt.Sprintf("DELETE FROM t%d WHERE a", i%(2*maxLines)), "DELETE 1", events.Committed)
		u.Seq = uint64(i + 1)
		uses = append(uses, u)
	}
	rand.New(rand.NewPCG(1, 2)).Shuffle(len(uses), func(i, j int) { uses[i], uses[j] = uses[j], uses[i] })
	b, counted := new(Builder), 0
	for _, u := range uses {
		b.Add(u)
	}
	s := b.Summary()
	for _, l := range s.Changes {
		counted += l.UseCount
	}
	if len(s.Changes) != maxLines+1 || counted != len(uses) {
		t.Errorf("%d lines count %d uses", len(s.Changes), counted)
	}
	if !slices.IsSortedFunc(s.Latest, inLogOrder) || s.Latest[0].Seq != uint64(len(uses)-maxLatest+1) {
		t.Errorf("the latest begin at %d", s.Latest[0].Seq)
	}
}

func TestTypedCommandsAreThoseThatWereEntered(t *testing.T) {
	const editing, entered = "\x1b[?2004h", "\r\n\x1b[?2004l\r"
	for want, outputs := range map[string][]string{
		"1 web:~# rm x|3 web:~# id": {
			editing + "web:~# rm y\bx", entered + "# a comment in a file\r\n", editing + "web:~# " + entered, editing + "web:~# id\r\nbreakglass: the grant ends soon\r\n", entered,
		},
		"0 $ ls|0 / # id|0 [root@web ~]# w": {"$ ls\r\nfile\r\n/ # id\r\n[root@web ~]# w\r\n$ not entered"},
	} {
		recording := terminal.Header{}.Line()
		for second, output := range outputs {
			recording = append(recording, terminal.Event{At: time.Duration(second) * time.Second, Kind: terminal.Output, Data: output}.Line()...)
		}
		commands, err := ReadTyped(client.Use{}, strings.NewReader(string(recording)), 10)
		var got []string
		for _, c := range commands {
			got = append(got, fmt.Sprint(c.Seconds, " ", c.Text))
		}
		if strings.Join(got, "|") != want || err != nil {
			t.Errorf("got %q, %v, want %q", got, err, want)
		}
	}
}

func TestOverviewCountsByEffectAndTarget(t *testing.T) {
	var changes []client.SummaryLine
	for line := range strings.FieldsSeq("lasted:db lasted:prod lasted:db unknown:fleet none:db none:prod") {
		effect, target, _ := strings.Cut(line, ":")
		changes = append(changes, client.SummaryLine{Effect: effect, Target: target})
	}
	if got := Overview(changes); got != "changed: 2 objects on db and 1 on prod; may have changed: 1 object on fleet; no effect: 2 objects" {
		t.Errorf("got %q", got)
	}
}

func TestStatementThatNeverRanIsNoChangeAndNoFlag(t *testing.T) {
	got := inWords(build(write("DELETE FROM t", "not run: an earlier statement failed", events.RolledBack)).Summary())
	if got != "[none] db: never run: failed: 1 statement that would have written" {
		t.Errorf("got %q", got)
	}
}
