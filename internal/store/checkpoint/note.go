package checkpoint

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/breakglass/breakglass/events"
)

func (h Head) text(installation string) string {
	return fmt.Sprintf("breakglass/%s\n%d\n%s\n", installation, h.Size, h.Root)
}

// Sign returns h as a signed note.
func (h Head) Sign(projector *events.Signer) (string, error) {
	return projector.SignNote(h.text(projector.Installation()))
}

// Open returns the head in a note that one of the installation's projector keys has signed.
func Open(signed string, keys *events.Keyring) (h Head, err error) {
	lines := strings.Split(signed, "\n")
	if len(lines) < 3 {
		return h, errors.New("it is not a checkpoint")
	}
	if origin := "breakglass/" + keys.Installation; lines[0] != origin {
		return h, fmt.Errorf("it is from %.60q, and the keys are those of %q", lines[0], origin)
	}
	h.Size, _ = strconv.ParseUint(lines[1], 10, 63) // a bad line fails the comparison below
	h.Root, _ = tlog.ParseHash(lines[2])
	for _, key := range keys.Keys {
		verifier, err := key.NoteVerifier()
		if err != nil || key.Role != events.Projector || key.LastSeq != nil && h.Size > *key.LastSeq {
			continue
		}
		if n, err := note.Open([]byte(signed), note.VerifierList(verifier)); err == nil && n.Text == h.text(keys.Installation) {
			return h, nil
		}
	}
	return Head{}, errors.New("no trusted projector key has signed it; if that key was replaced since, get the newer trusted.json")
}
