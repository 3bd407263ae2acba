// Package host is the work of the commands that run beside the service and reach its log directly.
// They work whether or not the service is running.
package host

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/config"
	"github.com/breakglass/breakglass/internal/store/broker"
	"github.com/breakglass/breakglass/internal/store/keys"
	"github.com/breakglass/breakglass/internal/store/ledger"
	"github.com/breakglass/breakglass/internal/store/scan"
)

// Actor stands in events for whoever ran a host command.
const Actor = "host"

// Needs are the parts of the config that every host command reads.
var Needs = []string{"nats", "server.data_dir", "server.keys_dir"}

// A Host is an installation, opened from its config.
type Host struct {
	Config   *config.Config
	Keys     *events.Keyring
	Log      *events.Log
	Progress scan.Progress
	Conn     *broker.Conn

	ledger    *ledger.Ledger
	following sync.WaitGroup
	stop      context.CancelFunc
}

// Open reaches the log, which must exist.
func Open(ctx context.Context, cfg *config.Config) (*Host, error) {
	h, err := Connect(cfg)
	if err != nil {
		return nil, err
	}
	if h.Log, err = h.Conn.OpenLog(ctx); err != nil {
		h.Close()
		return nil, err
	}
	return h, nil
}

// Connect is [Open] for where there may be no log.
func Connect(cfg *config.Config) (h *Host, err error) {
	h = &Host{Config: cfg, stop: func() {}}
	if h.Keys, err = keys.Dir(cfg.Server.KeysDir).Keyring(); err != nil {
		return nil, config.Fault(err)
	}
	// Such as a store that had to be mended, or a permission that NATS refuses.
	errorsOnly := slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelError}))
	if h.Conn, err = broker.Visit(cfg.NATS, string(cfg.Server.DataDir), errorsOnly); err != nil {
		return nil, err
	}
	h.Conn.WaitOutElections(func(message string) { fmt.Fprintln(os.Stderr, message) })
	return h, nil
}

// Close lets go of the log.
func (h *Host) Close() {
	h.stop()
	h.following.Wait()
	h.Conn.Close()
}

// Signer reads a role's key, which must be on this host.
func (h *Host) Signer(role events.Role) (*events.Signer, error) {
	signer, err := keys.Dir(h.Config.Server.KeysDir).Signer(h.Keys, role)
	if err != nil {
		return nil, config.Fault(err)
	}
	return signer, nil
}

func (h *Host) newLedger() *ledger.Ledger {
	bookmark := ledger.Bookmark{Dir: string(h.Config.Server.DataDir)}
	return ledger.New(h.Log, h.Keys, h.Conn, bookmark, slog.New(slog.DiscardHandler))
}

// Follow returns a ledger that has caught up, the same one each time.
func (h *Host) Follow(ctx context.Context) (*ledger.Ledger, error) {
	if h.ledger != nil {
		return h.ledger, nil
	}
	l := h.newLedger()
	ctx, h.stop = context.WithCancel(ctx)
	h.following.Go(func() { _ = l.Run(ctx) }) // a ledger that has stopped fails each append
	select {
	case <-l.Ready():
		h.ledger = l
		return l, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-time.After(5 * time.Minute):
		return nil, errors.New("the log could not be read within 5 minutes")
	}
}
