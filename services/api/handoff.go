package api

import (
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"strconv"
	"strings"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/base/web"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/view"
)

// The command line has no passkey and no browser sign-in of its own, so it borrows a browser for each.
// No token ever passes through that browser.

// An approvalTicket lets a page that nobody is signed in to show, and sign, one challenge.
type approvalTicket struct {
	stepUpTicket
	User    string       `json:"u"`
	Terms   events.Terms `json:"t,omitzero"`
	Session string       `json:"s,omitempty"` // for a claim or an extension
	Ask     string       `json:"a,omitempty"`
	// Minutes and Reason are an extension's.
	Minutes int    `json:"m,omitzero"`
	Reason  string `json:"r,omitempty"`
}

// approvalURL returns the page on which a request, an extension or a claim can be approved, and "" for anything else.
func (a *api) approvalURL(t stepUpTicket, user string, subject events.Subject, d events.Approved) string {
	approval := approvalTicket{stepUpTicket: t, User: user}
	switch d := d.(type) {
	case events.GrantRequested:
		approval.Terms, approval.Ask = d.Terms, d.AskID
	case events.GrantClaimed:
		approval.Session = subject.Key()
	case events.ExtensionRequested:
		approval.Session, approval.Minutes, approval.Reason = subject.Key(), d.Minutes, d.Reason
	default:
		return ""
	}
	return a.Site.Origin() + "/approve#ticket=" + a.approvals.Seal(approval)
}

type approvalQuery struct {
	Ticket string `json:"ticket"`
}

type fact struct {
	Label string `json:"label"`
	Value string `json:"value"`
}

type approvalDescription struct {
	Facts   []fact          `json:"facts"`
	Options json.RawMessage `json:"options"`
}

func (d *approvalDescription) add(label, value string) {
	if value != "" {
		d.Facts = append(d.Facts, fact{label, text.Visible(value)})
	}
}

func (d *approvalDescription) addGrant(action, user string, terms events.Terms) {
	d.add("To", action)
	d.add("As", user)
	d.add("For", terms.Grantee)
	d.add("Scope", strings.Join(append([]string{terms.Scope}, terms.Covers...), ", "))
	d.add("Roles", strings.Join(terms.Roles, ", "))
	if terms.TTLMinutes > 0 {
		d.add("Minutes", strconv.Itoa(terms.TTLMinutes))
	}
	d.add("Incident", terms.IncidentRef)
	d.add("Renews", terms.Renews)
	d.add("Reason", terms.Reason)
}

func (a *api) describeApproval(c *call, in approvalQuery) (out approvalDescription, err error) {
	t, ok := a.approvals.Open(in.Ticket)
	if !ok || !events.Now().Before(t.stepUp().ExpiresAt) {
		return out, refusal.Field("ticket", "in this link is cut short or more than 5 minutes old; run the command again")
	}
	var (
		s       = a.Ledger.Session(t.Session)
		subject = events.SessionSubject(t.Session)
		signed  events.Approved
	)
	switch {
	case t.Session == "":
		subject, signed = "", events.GrantRequested{Terms: t.Terms}
		out.addGrant(t.requestAction(), t.User, t.Terms)
	case t.Minutes > 0:
		signed = events.ExtensionRequested{Minutes: t.Minutes, Reason: t.Reason}
		s.TTLMinutes, s.Reason, s.Renews = 0, t.Reason, ""
		out.addGrant("Add time to session "+t.Session, t.User, s.Terms)
		out.add("Minutes to add", strconv.Itoa(t.Minutes))
		out.add("Token used from", view.UsedFrom(view.Offer(s))+". If you do not recognise an address, revoke the grant instead.")
	default:
		signed = events.GrantClaimed{}
		out.addGrant("Get a new token for session "+t.Session, t.User, s.Terms)
		out.add("Warning", a.claimWarning(c, s))
	}
	_, intent := signed.Approval(subject)
	out.Options, err = a.requestOptions(a.Ledger.Person(t.User), t.stepUpTicket, intent, subject)
	return out, err
}

func (t approvalTicket) requestAction() string {
	switch {
	case t.Ask == "":
		return "Ask for emergency access"
	case t.User == t.Terms.Grantee:
		return "Go on ALONE, with nobody's approval"
	}
	return "Approve someone else's ask for emergency access"
}

// claimWarning says what a claim of s will cut, or "" if s has no token yet.
func (a *api) claimWarning(c *call, s grant.Session) string {
	if len(s.Tokens) == 0 {
		return ""
	}
	var recordings []client.Recording
	if len(a.allTargets()) > 0 {
		recordings, _ = a.recordingsOf(c, s.ID) // the warning is true without them
	}
	return view.ClaimWarning(recordings)
}

// A loginTicket is worth a cookie to the command line that knows what its challenge is the hash of.
type loginTicket struct {
	Who       grant.Identity `json:"w"`
	Seq       uint64         `json:"s"`
	Era       string         `json:"e,omitempty"`
	Challenge string         `json:"c"`
	At        time.Time      `json:"t"`
}

type loginChallenge struct {
	Challenge string `json:"challenge" doc:"The base64url SHA-256 of the verifier."`
}

type loginCode struct {
	Code string `json:"code"`
}

func (a *api) loginCode(c *call, in loginChallenge) (loginCode, error) {
	if len(in.Challenge) != base64.RawURLEncoding.EncodedLen(sha256.Size) {
		return loginCode{}, refusal.Field("challenge", "must be a SHA-256 in base64url")
	}
	return loginCode{a.logins.Seal(loginTicket{c.signedIn, c.began.Seq, c.began.Era, in.Challenge, events.Now()})}, nil
}

func (a *api) redeemLogin(c *call, in client.CodeLogin) (nothing, error) {
	if err := a.Ledger.Damaged(); err != nil {
		return nothing{}, err
	}
	return a.setCookie(c, func() (grant.Identity, error) {
		t, ok := a.logins.Open(in.Code)
		sum := sha256.Sum256([]byte(in.Verifier))
		if !ok || !web.SameSecret(base64.RawURLEncoding.EncodeToString(sum[:]), t.Challenge) ||
			time.Since(t.At) > 2*time.Minute || !a.Ledger.Person(t.Who.User).SignInValid(grant.Position{Seq: t.Seq, Era: t.Era}) {
			return grant.Identity{}, refusal.New(refusal.Unauthenticated, "the code is cut short, too old, or for another run of the command")
		}
		return t.Who, nil
	})
}
