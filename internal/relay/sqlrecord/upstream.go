package sqlrecord

import (
	"fmt"

	"github.com/breakglass/breakglass/internal/base/setting"
	"github.com/breakglass/breakglass/internal/relay"
)

// Endings for the log. The error around each has the detail.
const (
	ErrMalformed   relay.EndReason = "the client broke the protocol"
	ErrUnreachable relay.EndReason = "the upstream cannot be reached"
	ErrRefused     relay.EndReason = "the upstream refused the gate"
	ErrNoPassword  relay.EndReason = "the gate cannot read the password_file"
	ErrServerLeft  relay.EndReason = "the upstream closed the connection"
	ErrOutOfStep   relay.EndReason = "the upstream's answers did not fit what it was asked"
)

// Password returns the one in a target's password_file, or else the one in its upstream. It reads the file anew,
// since that may have been rotated.
func Password(target string, file setting.Path, inUpstream string) (string, error) {
	if file == "" {
		return inUpstream, nil
	}
	password, err := file.Secret()
	if err != nil {
		return "", fmt.Errorf("%w of target %s: %w", ErrNoPassword, target, err)
	}
	return password, nil
}
