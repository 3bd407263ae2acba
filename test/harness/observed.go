package harness

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/dev/standin"
	"github.com/breakglass/breakglass/internal/grant"
)

// RecoveryBound is how long after one process or node has failed a request must succeed.
const RecoveryBound = 10 * time.Second

// DeafBound is that for a node that cannot hear another, and is still heard by one. The election that mends it cannot begin until the link is dropped.
const DeafBound = 15 * time.Second

// Observed is a run as seen from outside, beside the log that it left.
type Observed struct {
	// What clients saw.
	Tokens  []SeenToken
	Denials []string
	Revokes []SeenRevoke
	Allows  []SeenAllow
	Probes  []Probe
	Sent    []SeenWork
	// Ran are the marks that the targets have, and Recorded those in the recordings.
	Ran, Recorded []string
	// Extensions are the sessions for which extend answered 200.
	Extensions []string
	// Approvals are sessions, and Declines asks.
	Approvals, Declines []string
	// Accepted is what each channel's stand-in has. A token takes an alert on two of them.
	Accepted [][]standin.Message

	Events []events.Event
	Uses   []grant.JudgedUse
}

// A SeenToken is a 200 from start.
type SeenToken struct {
	Session       string
	At, ExpiresAt time.Time
}

// A SeenRevoke is a 200 from revoke.
type SeenRevoke struct {
	Session string
	At      time.Time
}

// A SeenAllow is a 200 from a gate.
type SeenAllow struct {
	Session, RequestID string
	Began              time.Time
}

// SeenWork is a statement, a command or a typed line, just before it was sent to a gate.
type SeenWork struct {
	Session, Mark string
	// Typed keys have no record of their own.
	Typed bool
	Began time.Time
}

// A Probe is a request, a use and a revoke, begun some time after a fault that was still in force.
type Probe struct {
	Fault        string
	After, Bound time.Duration
	Err          error
}

// Violations returns each way in which the run broke a promise.
func (o Observed) Violations() (found []error) {
	broke := func(format string, args ...any) { found = append(found, fmt.Errorf(format, args...)) }
	histories, written := map[string][]events.Event{}, map[string]bool{}
	for _, e := range o.Events {
		if id := e.Subject.Key(); e.Subject.Kind() == events.KindSession {
			histories[id], written[id+events.TypeOf(e.Data)] = append(histories[id], e), true
		} else if closed, ok := e.Data.(events.AskClosed); ok {
			written[closed.AskID+closed.Status] = true
		}
	}
	if err := CheckAsks(o.Events); err != nil {
		found = append(found, err)
	}
	var alerts []map[string][]standin.Message
	for _, messages := range o.Accepted {
		alerts = append(alerts, alertsBySession(messages))
	}
	alerted := func(id string) (accepted []standin.Message) {
		for _, channel := range alerts {
			accepted = append(accepted, channel[id]...)
		}
		return accepted
	}
	for id, history := range histories {
		if err := CheckSession(history, alerted(id)); err != nil {
			broke("session %s: %w", id, err)
		}
		if !written[id+"GrantIssued"] && !written[id+"GrantDenied"] && !written[id+"GrantRevoked"] {
			broke("session %s has no verdict", id)
		}
	}
	acknowledged := func(id, event string) {
		if !written[id+event] {
			broke("%s: an acknowledged %s is lost", id, event)
		}
	}
	ends := map[string]time.Time{}
	for _, token := range o.Tokens {
		acknowledged(token.Session, "GrantIssued")
		witnesses := 0
		for _, channel := range alerts {
			if slices.ContainsFunc(channel[token.Session], func(m standin.Message) bool { return m.At.Before(token.At) }) {
				witnesses++
			}
		}
		if ends[token.Session] = token.ExpiresAt; witnesses < 2 {
			broke("session %s: its token did not follow two alerts", token.Session)
		}
	}
	for _, e := range o.Events {
		if extended, ok := e.Data.(events.GrantExtended); ok {
			ends[e.Subject.Key()] = extended.ExpiresAt
		}
	}
	for _, id := range o.Extensions {
		acknowledged(id, "GrantExtended")
	}
	for _, id := range o.Approvals {
		acknowledged(id, "GrantIssued")
	}
	for _, id := range o.Declines {
		acknowledged(id, "declined")
	}
	for _, id := range o.Denials {
		acknowledged(id, "GrantDenied")
	}
	for _, revoke := range o.Revokes {
		if acknowledged(revoke.Session, "GrantRevoked"); revoke.At.Before(ends[revoke.Session]) {
			ends[revoke.Session] = revoke.At
		}
	}
	recorded := map[string]bool{}
	for _, use := range o.Uses {
		recorded[use.Session+use.RequestID] = recorded[use.Session+use.RequestID] || use.Outcome == grant.Allowed
	}
	for _, allow := range o.Allows {
		if !recorded[allow.Session+allow.RequestID] {
			broke("request %s got 200, and is not in the log as allowed", allow.RequestID)
		}
		if allow.Began.After(ends[allow.Session]) {
			broke("request %s got 200, and began after its grant had ended", allow.RequestID)
		}
	}
	found = append(found, o.relayViolations(ends)...)
	for _, probe := range o.Probes {
		if probe.Err != nil && probe.After >= probe.Bound {
			broke("%v after the fault %q, a request still failed: %w", probe.After.Round(time.Millisecond), probe.Fault, probe.Err)
		}
	}
	if len(o.Tokens) == 0 || len(o.Allows) == 0 || len(o.Revokes) == 0 {
		found = append(found, errors.New("the run did too little to show anything"))
	}
	return found
}

func (o Observed) relayViolations(ends map[string]time.Time) (found []error) {
	ran, recorded, allowed := map[string]int{}, map[string]bool{}, map[string]bool{}
	for _, mark := range o.Ran {
		ran[mark]++
	}
	for _, mark := range o.Recorded {
		recorded[mark] = true
	}
	for _, use := range o.Uses {
		for word := range strings.FieldsSeq(use.Path) {
			allowed[use.Session+word] = allowed[use.Session+word] || use.Outcome == grant.Allowed
		}
	}
	for _, work := range o.Sent {
		var fault string
		switch {
		case ran[work.Mark] == 0:
			continue
		case ran[work.Mark] > 1:
			fault = "more than once"
		case work.Began.After(ends[work.Session]):
			fault = "though it was sent after its grant had ended"
		case work.Typed:
			continue
		case !allowed[work.Session+work.Mark]:
			fault = "with no allowed use in the log"
		case !recorded[work.Mark]:
			fault = "with no recording"
		default:
			continue
		}
		found = append(found, fmt.Errorf("%+v ran %s", work, fault))
	}
	return found
}

var (
	sessionLine = regexp.MustCompile(`Session ([0-9A-Z]{26})`)
	isAlert     = regexp.MustCompile(`asks for|asks to extend|approves`)
)

func alertsBySession(messages []standin.Message) map[string][]standin.Message {
	alerts := map[string][]standin.Message{}
	for _, m := range messages {
		if id := sessionLine.FindStringSubmatch(m.Text); id != nil && isAlert.MatchString(m.Headline) {
			alerts[id[1]] = append(alerts[id[1]], m)
		}
	}
	return alerts
}
