package relay

import (
	"context"
	"errors"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/store/recording"
)

// ErrLogUnavailable means that the log did not answer in time. A later attempt may succeed.
var ErrLogUnavailable = errors.New("the event log (NATS) is unavailable, and nothing passes unrecorded")

// A Gate judges and stores for the relays. Each of its errors is either [ErrLogUnavailable], after which a write
// may still have been stored, or a refusal that can be shown to the client.
type Gate interface {
	// Authenticate finds the token, and says why it would not open the scope, as far as the gate has read the log.
	// It returns the zero TokenRef for a token that it does not know. It allows nothing.
	Authenticate(ctx context.Context, token, scope string) (TokenRef, error)
	// Grant returns the session that a token belongs to.
	Grant(TokenRef) grant.Session
	// TargetsInUse names those that the active grants have used, through any gate.
	TargetsInUse() []string

	// Decide succeeds only if the uses and their attachment are on disk, and the log allowed them at that position.
	// They must be of one connection. They stand one after another in one batch, and it returns the position of the first.
	Decide(ctx context.Context, token string, uses []events.Use, a Attachment) (UseRef, error)
	// Refuse records that a use is refused. It returns why, or a reason that takes precedence, such as a revocation.
	Refuse(ctx context.Context, token string, use events.Use, why error) error
	// Store puts an attachment on disk without a use.
	Store(TokenRef, Attachment) error
	// Reserve counts content against the limit of its grant.
	Reserve(ref TokenRef, bytes int) error
	// ReportNotStopped has ops told that a grant's work on a target may still be running.
	ReportNotStopped(ref TokenRef, target string, why error)

	// CheckCached says why a token has stopped working, as far as the gate has read the log. It allows nothing.
	CheckCached(TokenRef) error
	// CheckFresh is CheckCached after a read of the log that began after the call.
	CheckFresh(context.Context, TokenRef) error
	// Changed returns a channel that is closed when the gate next reads an event.
	Changed() <-chan struct{}
	// UnavailableFor says for how long the log has not answered.
	UnavailableFor() time.Duration
}

// A TokenRef names one token of a session. Number counts the session's tokens from 1.
type TokenRef struct {
	Session string
	Number  int
}

// A UseRef is the position of a use in the log.
type UseRef struct {
	Seq   uint64
	Index int
}

// An Attachment is stored with a batch of uses: the pieces of recordings before it, and the results in it.
type Attachment struct {
	Content, Index []recording.Piece
	Results        []events.UseResult
}
