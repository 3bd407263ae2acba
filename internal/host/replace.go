package host

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/store/keys"
	"github.com/breakglass/breakglass/internal/store/ledger"
)

// ReplaceKey retires a role's key at the log's present end, makes a new one, records that, and says what it did.
func (h *Host) ReplaceKey(ctx context.Context, role events.Role, remarks io.Writer) error {
	if h.Config.NATS.URL == "" && !h.Conn.Embeds() {
		return errors.New("stop the service first: it would keep signing with the old key")
	}
	census, err := h.Log.Census(ctx, "")
	if err != nil {
		return err
	}
	dir := keys.Dir(h.Config.Server.KeysDir)
	if err := dir.Replace(role, census.LastSeq); err != nil {
		return err
	}
	if h.Keys, err = dir.Keyring(); err != nil {
		return err
	}
	fmt.Fprintf(remarks, "Made a new %s key. The old one stays valid for events up to sequence %d. Give every process the new trusted.json before the %[1]s starts again.\n"+
		"The fingerprint of the new trusted.json is %[3]s.\n", role, census.LastSeq, h.Keys.Fingerprint())
	// A NATS user that may only read could always replace a key, and still can.
	if err := h.announceKey(ctx, role); err != nil {
		fmt.Fprintf(remarks, "The replacement was NOT recorded, so tell ops and your auditors yourself. Recording it requires a NATS user that may write to %s: %v\n", events.RestoreSubject, err)
	}
	return nil
}

func (h *Host) announceKey(ctx context.Context, role events.Role) error {
	signer, err := h.Signer(role)
	if err != nil {
		return err
	}
	l, err := h.Follow(ctx)
	if err != nil {
		return err
	}
	replaced := events.KeyReplaced{Role: role, KeyID: h.Keys.Keys[len(h.Keys.Keys)-1].ID, Fingerprint: h.Keys.Fingerprint()}
	return l.Append(ctx, signer, events.RestoreSubject, Actor, ledger.Always(replaced))
}
