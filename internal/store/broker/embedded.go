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
	"regexp"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats-server/v2/server"

	"github.com/breakglass/breakglass/internal/base/disk"
)

// Embedded is a NATS server inside this process. It syncs every write, listens on loopback
// only, and admits only those who can read the credential that it keeps in its data folder.
type Embedded struct {
	// Config reaches the server.
	Config Config
	server *server.Server
	lock   *os.File
	log    *serverLog
}

// access is the content of the credential file.
type access struct {
	URL   string `json:"url"`
	Token string `json:"token"`
	// MaxStore is where this run of the server stops storing: at 75% of the space that was free for it.
	MaxStore uint64 `json:"max_store,omitzero"`
}

func accessPath(dir string) string { return filepath.Join(dir, "nats-access.json") }

// ReadAccess returns the settings that reach the embedded server in dir.
func ReadAccess(dir string) (Config, error) {
	a, err := readAccess(dir)
	return Config{URL: a.URL, Token: a.Token, Replicas: 1}, err
}

func readAccess(dir string) (a access, err error) {
	content, err := os.ReadFile(accessPath(dir))
	if err == nil {
		err = json.Unmarshal(content, &a)
	}
	if err != nil {
		return access{}, fmt.Errorf("read the embedded server's credential: %w", err)
	}
	return a, nil
}

// Embed starts a server on the store in dir. Port 0 picks a free one.
func Embed(dir string, port int, logger *slog.Logger) (*Embedded, error) {
	lock, err := disk.Lock(dir)
	if err != nil {
		return nil, err
	}
	// Keeping the token lets clients that outlive a restart come back.
	earlier, _ := ReadAccess(dir)
	e := &Embedded{lock: lock, Config: Config{Token: cmp.Or(earlier.Token, rand.Text()), Replicas: 1}}
	if err := e.start(dir, cmp.Or(port, server.RANDOM_PORT), logger); err != nil {
		e.Close()
		return nil, fmt.Errorf("start the embedded NATS in %s: %w", dir, err)
	}
	return e, nil
}

func (e *Embedded) start(dir string, port int, logger *slog.Logger) error {
	if err := mendSequences(dir, logger); err != nil {
		logger.Warn("the store could not be checked before the start", "error", err)
	}
	if err := e.launch(dir, port, 0, logger); err != nil {
		return err
	}
	maxStore := e.server.JetStreamConfig().MaxStore
	// Where the disk has shrunk under what the recordings reserve, NATS would refuse every change to a stream, even the one that mends it.
	if _, reserved, _ := e.server.JetStreamReservedResources(); reserved > maxStore { // it fails only without JetStream
		e.stop()
		if err := e.launch(dir, port, reserved, logger); err != nil {
			return err
		}
	}
	e.Config.URL = e.server.ClientURL()
	content, err := json.Marshal(access{e.Config.URL, e.Config.Token, uint64(maxStore)})
	if err != nil {
		return err
	}
	return disk.WriteFile(accessPath(dir), content, 0o600)
}

// launch leaves a maxStore of 0 to NATS.
func (e *Embedded) launch(dir string, port int, maxStore int64, logger *slog.Logger) (err error) {
	e.server, err = server.NewServer(&server.Options{
		Host: "127.0.0.1", Port: port, Authorization: e.Config.Token, NoSigs: true,
		JetStream: true, StoreDir: dir, SyncAlways: true, JetStreamMaxStore: maxStore,
	})
	if err != nil {
		return err
	}
	e.log = &serverLog{logger: logger}
	e.server.SetLogger(e.log, false, false)
	e.server.Start()
	if fatal := e.log.fatal.Load(); fatal != nil {
		return errors.New(*fatal)
	}
	if !e.server.ReadyForConnections(time.Minute) {
		return errors.New("it did not become ready")
	}
	return nil
}

func (e *Embedded) stop() {
	if e.server != nil {
		e.server.Shutdown()
		e.server.WaitForShutdown()
	}
}

// Close stops the server and releases its folder.
func (e *Embedded) Close() {
	e.stop()
	disk.Unlock(e.lock)
}

// serverLog passes on the server's warnings and errors.
type serverLog struct {
	logger *slog.Logger
	fatal  atomic.Pointer[string]
	// storeFailure is the first error after which the server stores nothing more. It tells only its log of that.
	storeFailure atomic.Pointer[string]
}

var endsStoring = regexp.MustCompile(`(?i)critical write error|will be disabled`)

// ErrStoreFailed means that NATS answers, but cannot store.
var ErrStoreFailed = errors.New("the event log (NATS) cannot store events, as when its disk is full, so nothing can be granted, used or revoked")

// EmbeddedFailure returns an [ErrStoreFailed] once this process's own server has stopped storing.
func (c *Conn) EmbeddedFailure() error {
	if c.embedded == nil {
		return nil
	}
	if cause := c.embedded.log.storeFailure.Load(); cause != nil {
		return fmt.Errorf("%w: %s", ErrStoreFailed, *cause)
	}
	return nil
}

func (*serverLog) Noticef(string, ...any) {}
func (*serverLog) Debugf(string, ...any)  {}
func (*serverLog) Tracef(string, ...any)  {}

func (l *serverLog) Warnf(format string, args ...any) {
	l.logger.Warn("embedded NATS", "message", fmt.Sprintf(format, args...))
}

func (l *serverLog) Errorf(format string, args ...any) {
	message := fmt.Sprintf(format, args...)
	l.logger.Error("embedded NATS", "message", message)
	if endsStoring.MatchString(message) {
		l.storeFailure.CompareAndSwap(nil, &message)
	}
}

func (l *serverLog) Fatalf(format string, args ...any) {
	l.Errorf(format, args...)
	l.fatal.Store(new(fmt.Sprintf(format, args...)))
}
