package relay_test

import (
	"go/ast"
	"go/parser"
	gotoken "go/token"
	"go/types"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

func TestAPanicEndsOneConnection(t *testing.T) {
	for _, statement := range []string{"panic", "panic aside"} {
		run(t, func(f *fixture) {
			stopped := 0
			f.upstream.stop = func() error { stopped++; return nil }
			faulty, other := f.connect(token), f.connect(token)
			faulty.send(statement)
			f.wantUses(
				"CONNECT allowed cut ended: the gate had an internal error", "CONNECT allowed",
				"SQL "+statement+" allowed unknown unknown: the gate had an internal error")
			f.equal(faulty.isClosed(), true)
			f.equal(stopped, 1)
			f.equal(other.send("SELECT 1"), "ok")
			f.equal(f.Metric("break_glass_relay_panics_total"), 1)
			f.equal(f.Metric("break_glass_relay_connections"), 1)
			f.equal(strings.Contains(f.Logs(), "in the protocol") && strings.Contains(f.Logs(), "runStatement"), true)
		})
	}
}

func TestAPanicBeforeAnyTokenClosesTheClient(t *testing.T) {
	run(t, func(f *fixture) {
		f.equal(f.dial("192.0.2.1").send("panic"), "closed")
		f.connect(token)
		f.equal(f.Metric("break_glass_relay_panics_total"), 1)
		f.equal(strings.Contains(f.Logs(), "before the token") && !strings.Contains(f.Logs(), realLookingToken), true)
	})
}

// supervisors matches the names under which the protocols hold a [relay.Supervisor].
var supervisors = regexp.MustCompile(`^(c|s|x|h\.x|(\w+\.)?relayConn)$`)

// unsupervised lists the places in a source file that start a goroutine whose panic would end the process.
func unsupervised(t *testing.T, path string, source any) (found []string) {
	files := gotoken.NewFileSet()
	file, err := parser.ParseFile(files, path, source, 0)
	if err != nil {
		t.Fatal(err)
	}
	methodOf := func(n ast.Node) (receiver, name string, last ast.Expr) {
		if call, ok := n.(*ast.CallExpr); ok && len(call.Args) > 0 {
			if selector, ok := call.Fun.(*ast.SelectorExpr); ok {
				return types.ExprString(selector.X), selector.Sel.Name, call.Args[len(call.Args)-1]
			}
		}
		return "", "", nil
	}
	ast.Inspect(file, func(n ast.Node) bool {
		_, isBare := n.(*ast.GoStmt)
		receiver, name, work := methodOf(n)
		_, wrapper, _ := methodOf(work)
		starts := name == "AfterFunc" || (name == "Go" && !supervisors.MatchString(receiver))
		if isBare || (starts && wrapper != "Guard") {
			found = append(found, files.Position(n.Pos()).String())
		}
		return true
	})
	return found
}

func TestProtocolsStartGoroutinesOnlyThroughASupervisor(t *testing.T) {
	const example = "package p; func f() { go f(); wg.Go(f); time.AfterFunc(1, f); wg.Go(c.Guard(f)); c.Go(f) }"
	if found := unsupervised(t, "example.go", example); len(found) != 3 {
		t.Fatalf("in the example it finds %v", found)
	}
	paths, _ := filepath.Glob("*/*.go")
	deeper, _ := filepath.Glob("*/*/*.go")
	for _, path := range append(paths, deeper...) {
		if found := unsupervised(t, path, nil); found != nil && !strings.HasSuffix(path, "_test.go") {
			t.Errorf("use the connection's Go or Guard at %v", found)
		}
	}
}
