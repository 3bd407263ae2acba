package broker

import (
	"cmp"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/nats-io/nats-server/v2/server"

	"github.com/breakglass/breakglass/internal/disk"
)

// ErrInUse means that another process runs the embedded server in this data folder.
var ErrInUse = errors.New("is in use by another breakglass process; stop it, or set nats.url to share one NATS")

// Embedded is a NATS server inside this process. It syncs every write, listens on loopback
// only, and admits only those who can read the credential that it keeps in its data folder.
type Embedded struct {
	// Config reaches the server.
	Config Config
	server *server.Server
	lock   *os.File
}

// access is the content of the credential file.
type access struct {
	URL   string `json:"url"`
	Token string `json:"token"`
}

func accessPath(dir string) string { return filepath.Join(dir, "nats-access.json") }

func readAccess(dir string) (Config, error) {
	var a access
	content, err := os.ReadFile(accessPath(dir))
	if err == nil {
		err = json.Unmarshal(content, &a)
	}
	if err != nil {
		return Config{}, fmt.Errorf("read the embedded server's credential: %w", err)
	}
	return Config{URL: a.URL, Token: a.Token, Replicas: 1}, nil
}

// Embed starts a server on the store in dir. Port 0 picks a free one.
func Embed(dir string, port int, logger *slog.Logger) (*Embedded, error) {
	lock, err := lockDir(dir)
	if err != nil {
		return nil, err
	}
	// Keeping the token lets clients that outlive a restart come back.
	earlier, _ := readAccess(dir)
	e := &Embedded{lock: lock, Config: Config{Token: cmp.Or(earlier.Token, rand.Text()), Replicas: 1}}
	if err := e.start(dir, cmp.Or(port, server.RANDOM_PORT), logger); err != nil {
		e.Close()
		return nil, fmt.Errorf("start the embedded NATS in %s: %w", dir, err)
	}
	return e, nil
}

func (e *Embedded) start(dir string, port int, logger *slog.Logger) (err error) {
	e.server, err = server.NewServer(&server.Options{
		Host: "127.0.0.1", Port: port, Authorization: e.Config.Token, NoSigs: true,
		JetStream: true, StoreDir: dir, SyncAlways: true,
	})
	if err != nil {
		return err
	}
	log := &serverLog{logger: logger}
	e.server.SetLogger(log, false, false)
	e.server.Start()
	if fatal := log.fatal.Load(); fatal != nil {
		return errors.New(*fatal)
	}
	if !e.server.ReadyForConnections(time.Minute) {
		return errors.New("it did not become ready")
	}
	e.Config.URL = e.server.ClientURL()
	content, err := json.Marshal(access{e.Config.URL, e.Config.Token})
	if err != nil {
		return err
	}
	return disk.WriteFile(accessPath(dir), content, 0o600)
}

// lockDir takes a lock that the kernel gives up when the process dies, however it dies.
func lockDir(dir string) (*os.File, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	f, err := os.OpenFile(filepath.Join(dir, "lock"), os.O_CREATE|os.O_RDWR, 0o600)
	if err != nil {
		return nil, err
	}
	if err = syscall.Flock(int(f.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); err != nil {
		f.Close()
		if errors.Is(err, syscall.EWOULDBLOCK) {
			err = ErrInUse
		}
		return nil, fmt.Errorf("%s %w", dir, err)
	}
	return f, nil
}

// Close stops the server and releases its folder.
func (e *Embedded) Close() {
	if e.server != nil {
		e.server.Shutdown()
		e.server.WaitForShutdown()
	}
	e.lock.Close()
}

// serverLog passes on the server's warnings and errors.
type serverLog struct {
	logger *slog.Logger
	fatal  atomic.Pointer[string]
}

func (*serverLog) Noticef(string, ...any) {}
func (*serverLog) Debugf(string, ...any)  {}
func (*serverLog) Tracef(string, ...any)  {}

func (l *serverLog) Warnf(format string, args ...any) {
	l.logger.Warn("embedded NATS", "message", fmt.Sprintf(format, args...))
}

func (l *serverLog) Errorf(format string, args ...any) {
	l.logger.Error("embedded NATS", "message", fmt.Sprintf(format, args...))
}

func (l *serverLog) Fatalf(format string, args ...any) {
	l.Errorf(format, args...)
	l.fatal.Store(new(fmt.Sprintf(format, args...)))
}
