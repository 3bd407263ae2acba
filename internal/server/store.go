package server

import (
	"context"
	"fmt"
	"time"

	"github.com/breakglass/breakglass/internal/base/disk"
	"github.com/breakglass/breakglass/internal/base/wait"
	"github.com/breakglass/breakglass/internal/store/broker"
)

// storeFailure says why NATS stores nothing although it answers, or returns nil.
func (s *Server) storeFailure() error {
	if err := s.conn.EmbeddedFailure(); err != nil {
		return err
	}
	if refused := s.ledger.WriteRefusal(); refused != nil {
		return fmt.Errorf("%w: %w", broker.ErrStoreFailed, refused)
	}
	return nil
}

// exitAfterStoreFailure ends the process once a restart would help. After one failed write, the embedded NATS stores
// nothing more until it is restarted. While the disk is still full, the process stays up, so that it can say so.
func (s *Server) exitAfterStoreFailure(ctx context.Context) {
	const timeToTellOps, roomToRestart = 10 * time.Second, 16 << 20
	for s.conn.EmbeddedFailure() == nil {
		if !wait.For(ctx, 250*time.Millisecond) {
			return
		}
	}
	for ok := wait.For(ctx, timeToTellOps); ok; ok = wait.For(ctx, time.Second) {
		if free, err := disk.Free(string(s.config.Server.DataDir)); err != nil || free >= roomToRestart {
			s.failed <- fmt.Errorf("%w. This process is exiting, so that it can be restarted", s.conn.EmbeddedFailure())
			return
		}
	}
}
