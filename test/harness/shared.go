package harness

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/breakglass/breakglass/internal/dev/localpg"
)

// What the tests of one package share, each made when first needed.
var (
	cleanups  sync.Map
	databases atomic.Int32

	cluster = sync.OnceValues(func() (*localpg.Server, error) {
		pg, err := localpg.New(context.Background())
		if err == nil {
			cleanups.Store("postgres", pg.Close)
		}
		return pg, err
	})

	binary     = built(".", "github.com/breakglass/breakglass/cmd/breakglass", "breakglass")
	natsServer = built(".", "github.com/nats-io/nats-server/v2", "nats-server")
	// These are in a module of their own, so that the product does not depend on Kubernetes.
	apiServer  = built(projectPath("test/kube"), "./apiserver", "apiserver")
	ownKubectl = built(projectPath("test/kube"), "./kubectl", "kubectl")
)

func built(module, pkg, name string) func() (string, error) {
	return sync.OnceValues(func() (string, error) {
		dir, err := os.MkdirTemp("", "breakglass-bin-")
		if err != nil {
			return "", err
		}
		cleanups.Store(name, func() { os.RemoveAll(dir) })
		path := filepath.Join(dir, name)
		build := exec.Command("go", "build", "-C", module, "-o", path, pkg)
		build.Env = append(os.Environ(), "CGO_ENABLED=0")
		if output, err := build.CombinedOutput(); err != nil {
			return "", fmt.Errorf("build %s: %w\n%s", name, err, output)
		}
		return path, os.Chmod(dir, 0o755) // some tests run it as another user
	})
}

// Main runs a package's tests, and removes what they shared. Call it from TestMain.
func Main(m *testing.M) {
	// Compiling takes every core, so it comes before any test has a deadline running. A failure is told to those that need it.
	_, _ = binary()
	m.Run()
	for _, cleanup := range cleanups.Range {
		cleanup.(func())()
	}
}

// Binary returns the path of the real program.
func Binary(t testing.TB) string { return Must(binary())(t) }

// Database returns the URL of an empty database, whose owner is no superuser, as in production.
func Database(t testing.TB) string {
	pg := Must(cluster())(t)
	name := fmt.Sprintf("test%d", databases.Add(1))
	admin := Connect(t, pg.URL("postgres"))
	defer admin.Close(t.Context())
	Must(admin.Exec(t.Context(), fmt.Sprintf("CREATE ROLE %s LOGIN PASSWORD 'test'", name)))(t)
	Must(admin.Exec(t.Context(), fmt.Sprintf("CREATE DATABASE %s OWNER %[1]s", name)))(t)
	return fmt.Sprintf("postgres://%s:test@127.0.0.1:%d/%[1]s?sslmode=disable", name, admin.Config().Port)
}

// Connect opens a connection that ends with the test.
func Connect(t testing.TB, url string) *pgx.Conn {
	conn := Must(pgx.Connect(context.Background(), url))(t)
	t.Cleanup(func() { conn.Close(context.Background()) })
	return conn
}

// SQL connects to the world's database as the projector does.
func (w *World) SQL() *pgx.Conn { return Connect(w.T, w.options.PostgresURL) }

// Superuser connects to the world's database as the cluster's owner.
func (w *World) Superuser() *pgx.Conn {
	return Connect(w.T, Must(cluster())(w.T).URL(Must(pgx.ParseConfig(w.options.PostgresURL))(w.T).Database))
}
