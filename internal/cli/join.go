package cli

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/cli/share"
	"github.com/breakglass/breakglass/internal/grant"
)

// A HeldGrant is an active grant that a command on this machine holds.
type HeldGrant struct {
	share.Grant
	client.Session
}

func (h HeldGrant) opens(t client.Target) bool {
	return grant.Scope{Name: h.Scope, Covers: h.Covers}.Opens(t.Scope)
}

func (h HeldGrant) String() string {
	return fmt.Sprintf("session %s (%s, scope %s, until %s)", h.SessionID, text.Line(h.IncidentRef, 60), h.Scope, Local(*h.ExpiresAt))
}

// offers returns the grants of this server that are offered on this machine. It makes no call to the server.
func (r *Remote) offers() (offers []share.Grant, notes []string) {
	offers, silent, err := r.Shared.List()
	if err != nil {
		notes = append(notes, fmt.Sprintf("No grant on this machine can be joined, because %v.", err))
	}
	if silent > 0 {
		notes = append(notes, "A breakglass command on this machine holds a grant, but does not answer. If it is suspended, resume it with `fg`.")
	}
	return slices.DeleteFunc(offers, func(g share.Grant) bool { return g.Server != r.Server }), notes
}

// HeldGrants returns those of the offers on this machine that the signed-in person can use, and says why not the others.
func (r *Remote) HeldGrants(ctx context.Context) (held []HeldGrant, notes []string, err error) {
	offers, notes := r.offers()
	return r.checkOffers(ctx, offers, notes)
}

func (r *Remote) checkOffers(ctx context.Context, offers []share.Grant, notes []string) (held []HeldGrant, _ []string, err error) {
	if len(offers) == 0 {
		return nil, notes, nil
	}
	me, err := r.Me(ctx)
	if err != nil {
		return nil, nil, err
	}
	for _, offer := range offers {
		s, err := r.Session(ctx, offer.Session())
		switch code := refusal.Code(client.Code(err)); {
		case code == refusal.Forbidden || (err == nil && s.Grantee != me.User):
			notes = append(notes, fmt.Sprintf("Session %s is held on this machine, but you are signed in as %s, who is not its grantee.", offer.Session(), me.User))
			continue
		case code == refusal.NotFound || (err == nil && s.Status != string(grant.Active)):
			continue
		case err != nil:
			return nil, nil, err
		}
		history, err := r.Events(ctx, s.SessionID)
		if err != nil {
			return nil, nil, err
		}
		if newestTokenHash(history) == grant.HashToken(offer.Token) {
			held = append(held, HeldGrant{offer, s})
		} else {
			notes = append(notes, fmt.Sprintf("Session %s is held on this machine, but a claim has replaced its token.", s.SessionID))
		}
	}
	slices.SortFunc(held, func(a, b HeldGrant) int { return strings.Compare(a.SessionID, b.SessionID) })
	return held, notes, nil
}

// newestTokenHash returns "" if the session has no token yet.
func newestTokenHash(history []client.Event) (hash string) {
	for _, e := range history {
		var data struct {
			TokenHash string `json:"token_hash"`
		}
		if json.Unmarshal(e.Data, &data) == nil && data.TokenHash != "" {
			hash = data.TokenHash
		}
	}
	return hash
}

// mismatch says why c cannot use h for a target, or returns "".
func (c Connection) mismatch(h HeldGrant, t client.Target) string {
	switch wanted := c.Request; {
	case c.Join != "" && c.Join != h.SessionID:
		return "is not the one that --join names"
	case !h.opens(t):
		return "does not open " + t.Name
	case wanted.IncidentRef != "" && text.Fold(wanted.IncidentRef) != text.Fold(h.IncidentRef):
		return "is for another incident"
	case wanted.Scope != "" && text.Fold(wanted.Scope) != h.Scope:
		return "has another scope"
	}
	return ""
}

// wantsOwnGrant reports whether c describes a new request.
func (c Connection) wantsOwnGrant() bool {
	return c.Request.Reason != "" || c.Request.Renews != "" || c.Request.TTLMinutes != 0
}

// chooseGrant returns the held grant that c is to join. If there is none, it says why, and returns nil.
func (r *Remote) chooseGrant(c Connection, t client.Target, held []HeldGrant, notes []string) (*HeldGrant, error) {
	var fitting []HeldGrant
	for _, h := range held {
		if why := c.mismatch(h, t); why == "" {
			fitting = append(fitting, h)
		} else {
			notes = append(notes, fmt.Sprintf("This machine holds %v, which %s.", h, why))
		}
	}
	switch {
	case c.wantsOwnGrant() && len(fitting) > 0:
		r.sayf("Note: this machine already holds %v, which opens %s. To join it with no new alert, press Ctrl-C and run: breakglass connect %s",
			fitting[0], t.Name, strings.TrimSpace(t.Name+" "+c.Destination))
		return nil, nil
	case c.wantsOwnGrant():
		return nil, nil
	case len(fitting) == 1:
		return &fitting[0], nil
	case len(fitting) > 1:
		return nil, fmt.Errorf("this machine holds %d grants that open %s; choose one with --join SESSION:\n%s", len(fitting), t.Name, listGrants(fitting))
	}
	for _, note := range notes {
		r.sayf("%s", note)
	}
	if c.Join != "" {
		return nil, fmt.Errorf("session %s cannot be joined; a running `connect` or `exec` on this machine must hold it", c.Join)
	}
	return nil, nil
}

// mentionUnheldGrants tells someone who is about to request a grant of those that they have, but cannot join.
func (r *Remote) mentionUnheldGrants(ctx context.Context, t client.Target, held []HeldGrant) {
	live, _ := r.Active(ctx) // the request does not depend on this
	if len(live) == 0 {
		return
	}
	me, _ := r.Me(ctx)
	for _, s := range live {
		unheld := HeldGrant{Session: s}
		isHeld := slices.ContainsFunc(held, func(h HeldGrant) bool { return h.SessionID == s.SessionID })
		if s.Status == string(grant.Active) && s.Grantee == me.User && unheld.opens(t) && !isHeld {
			r.sayf("You already have %v, but no command on this machine holds its token. To use it, press Ctrl-C and set %s. "+
				"If the token is lost, `breakglass claim %s` gives a new one, and closes the old one's connections.", unheld, TokenVariable, s.SessionID)
		}
	}
}

func listGrants(held []HeldGrant) string {
	var lines []string
	for _, h := range held {
		lines = append(lines, "  "+h.String())
	}
	return strings.Join(lines, "\n")
}

// ErrNoGrantHeld means that a command needs a session, and that this machine has none to suggest.
var ErrNoGrantHeld = errors.New("no running `connect` or `exec` on this machine holds a grant of yours; name the session, which `breakglass list --active` shows")

// heldSession returns the session of the token in the environment, or else of the one grant that this machine holds.
func (r *Remote) heldSession(ctx context.Context) (string, error) {
	if id := SessionID(environmentToken()); id != "" {
		return id, nil
	}
	held, notes, err := r.HeldGrants(ctx)
	switch {
	case err != nil:
		return "", err
	case len(held) > 1:
		return "", fmt.Errorf("this machine holds %d grants; name one of them:\n%s", len(held), listGrants(held))
	case len(held) == 1:
		return held[0].SessionID, nil
	}
	for _, note := range notes {
		r.sayf("%s", note)
	}
	return "", ErrNoGrantHeld
}
