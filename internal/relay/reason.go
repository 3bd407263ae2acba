package relay

import (
	"errors"
	"fmt"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
)

// MaxLogWait is how long a connection waits for an unavailable log. It is long enough for an election.
const MaxLogWait = 30 * time.Second

// An EndReason says why a connection ended. It goes into the log, so it must hold nothing that a user sent.
type EndReason string

func (e EndReason) Error() string { return string(e) }

const (
	// ErrClientLeft is the normal end of a connection.
	ErrClientLeft EndReason = "the client left"
	// ErrPanic ends a connection whose code panicked.
	ErrPanic EndReason = "the gate had an internal error"
)

// ErrStopping is why connections end when their gate does.
var ErrStopping = errors.New("this gate is stopping; connect again when it is back, with a new grant if this one has ended")

var errLogWaitExceeded = fmt.Errorf("%w. It has been silent for %v", ErrLogUnavailable, MaxLogWait)

// ReasonText says why something ended, in words that are safe for the log.
func ReasonText(why error) string {
	reason, _ := errors.AsType[EndReason](why)
	switch code := refusal.CodeOf(why); {
	case code != "":
		return string(code)
	case reason != "":
		return string(reason)
	case errors.Is(why, ErrStopping):
		return "the gate stopped"
	case errors.Is(why, ErrLogUnavailable):
		return string(refusal.Unavailable)
	}
	return "failed"
}

// endStatus is the status of a connection that ended for this reason.
func endStatus(why error) events.ResultStatus {
	switch {
	case refusal.CodeOf(why) != "", errors.Is(why, ErrStopping), errors.Is(why, ErrLogUnavailable), errors.Is(why, ErrPanic),
		errors.Is(why, ErrTargetChanged):
		return events.ResultCut
	case errors.Is(why, ErrClientLeft):
		return events.ResultOK
	}
	return events.ResultFailed
}
