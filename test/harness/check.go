package harness

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/dev/standin"
	"github.com/breakglass/breakglass/internal/forensics/audit"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/store/scan"
	"github.com/breakglass/breakglass/internal/view"
	"github.com/breakglass/breakglass/projections"
)

var tokenShape = regexp.MustCompile(`bg_[0-9A-Z]{26}_[0-9a-f]{64}`)

// check holds the world against the promises. It reads the events without the rules' fold,
// so that a fault in the fold cannot hide itself.
func (w *World) check() {
	if w.nats == nil && !w.options.OwnNATS {
		w.StartNATS()
	}
	bySession := map[events.Subject][]events.Event{}
	for _, e := range w.Events(events.KindSession.All()) {
		if !w.forged[e.Subject] {
			bySession[e.Subject] = append(bySession[e.Subject], e)
		}
	}
	accepted := w.Accepted()
	for subject, history := range bySession {
		if err := CheckSession(history, accepted); err != nil {
			w.T.Errorf("%s: %v", subject, err)
		}
	}
	if err := CheckAsks(w.AsksAndSessions()); err != nil {
		w.T.Error(err)
	}
	if tokenShape.MatchString(w.Logs.String()) || slices.ContainsFunc(accepted, func(m standin.Message) bool { return tokenShape.MatchString(m.Text) }) {
		w.T.Error("a token is in a log line or an alert")
	}
	if strings.Contains(w.Logs.String(), "an internal error ended a connection") {
		w.T.Error("a relay panicked")
	}
	if w.options.Postgres && w.running(events.Projector) {
		Eventually(w.T, w.TablesEqualLog)
	}
	if len(w.forged) == 0 {
		Check(w.T, w.Audit().Err())
	}
	if len(w.forged) == 0 && w.options.Program == "" && strings.Contains(w.options.Sections, "[[targets]]") {
		w.checkUsesAreTyped()
	}
}

// checkUsesAreTyped finds a relay that leaves it to its readers to guess what a use was.
func (w *World) checkUsesAreTyped() {
	for _, u := range w.Relayed() {
		if u.Target != "" && (u.Class == "" || (u.Result == "") != (u.ResultStatus == "")) {
			w.T.Errorf("a use of %s has the class %q, and its result %q has the status %q", u.Target, u.Class, u.Result, u.ResultStatus)
			return
		}
	}
}

// AsksAndSessions returns the events of people and of sessions, in the log's order.
func (w *World) AsksAndSessions() []events.Event {
	all := slices.Concat(w.Events(events.KindPerson.All()), w.Events(events.KindSession.All()))
	slices.SortFunc(all, func(a, b events.Event) int { return cmp.Compare(a.Seq, b.Seq) })
	return slices.DeleteFunc(all, func(e events.Event) bool { return w.forged[e.Subject] })
}

// Audit verifies the world's log.
func (w *World) Audit() *audit.Audit {
	a := audit.New(w.Keys)
	Check(w.T, a.ReadLive(scan.All(w.Keys, w.Log().Whole(w.Context(), 0))))
	return a
}

// CheckSession says how one session's events break the first two promises, given what the providers accepted.
func CheckSession(history []events.Event, accepted []standin.Message) error {
	request, ok := history[0].Data.(events.GrantRequested)
	if !ok {
		return fmt.Errorf("it starts with %s", events.TypeOf(history[0].Data))
	}
	if err := checkExtensions(history); err != nil {
		return err
	}
	receipts, verdicts, expiries := map[string]bool{}, 0, 0
	for _, e := range history[1:] {
		switch d := e.Data.(type) {
		case events.AlertDelivered:
			if !slices.ContainsFunc(accepted, func(m standin.Message) bool { return m.ID == d.MessageID && strings.Contains(m.Text, e.Subject.Key()) }) {
				return fmt.Errorf("no provider accepted the alert %q", d.MessageID)
			}
			isOfExtension := func(m standin.Message) bool {
				return m.ID == d.MessageID && strings.Contains(m.Text, fmt.Sprintf("%s, extension %d", e.Subject.Key(), d.Round))
			}
			if d.Round == 0 {
				receipts[d.Channel] = true
			} else if !slices.ContainsFunc(accepted, isOfExtension) {
				return fmt.Errorf("the alert %q was not that of extension %d", d.MessageID, d.Round)
			}
		case events.GrantIssued:
			if verdicts++; len(receipts) < max(request.Alerts.Required, 1) {
				return fmt.Errorf("it was issued after %d receipts", len(receipts))
			}
			if !e.At.Before(request.Alerts.Deadline) || e.At.Sub(history[0].At) > 30*time.Second {
				return errors.New("it was issued late")
			}
		case events.GrantDenied:
			verdicts++
		case events.GrantRevoked:
			verdicts = max(verdicts, 1)
		case events.GrantExpired:
			expiries++
		}
	}
	if verdicts > 1 || expiries > 1 {
		return fmt.Errorf("it has %d verdicts and %d expiries", verdicts, expiries)
	}
	return nil
}

// checkExtensions says how an extension was granted without its own alert, late, twice, or after the grant's end.
func checkExtensions(history []events.Event) error {
	var (
		request  events.ExtensionRequested
		receipts map[string]bool
		expiry   time.Time
		isOpen   bool
	)
	for _, e := range history {
		switch d := e.Data.(type) {
		case events.GrantIssued:
			expiry = d.ExpiresAt
		case events.ExtensionRequested:
			request, receipts, isOpen = d, map[string]bool{}, true
		case events.AlertDelivered:
			if d.Round > 0 && d.Round == request.Round {
				receipts[d.Channel] = true
			}
		case events.ExtensionDenied, events.GrantRevoked, events.GrantExpired:
			isOpen = false
		case events.GrantExtended:
			if !isOpen || d.Round != request.Round || len(receipts) < max(request.Alerts.Required, 1) {
				return fmt.Errorf("extension %d was granted out of turn, or after %d receipts", d.Round, len(receipts))
			}
			if !e.At.Before(request.Alerts.Deadline) || expiry.Sub(e.At) < 10*time.Second {
				return fmt.Errorf("extension %d was granted late", d.Round)
			}
			expiry, isOpen = d.ExpiresAt, false
		}
	}
	return nil
}

// CheckAsks says how a log has an ask granted twice, after it was closed, or to a session that it was not reserved for.
func CheckAsks(log []events.Event) error {
	answers, reserved, closed := map[events.Subject]string{}, map[string]string{}, map[string]bool{}
	for _, e := range log {
		switch d := e.Data.(type) {
		case events.AskReserved:
			reserved[d.AskID] = d.SessionID
		case events.AskReleased:
			delete(reserved, d.AskID)
		case events.AskClosed:
			closed[d.AskID] = true
		case events.GrantRequested:
			answers[e.Subject] = d.AskID
		case events.GrantIssued:
			ask := answers[e.Subject]
			if ask != "" && (closed[ask] || reserved[ask] != e.Subject.Key()) {
				return fmt.Errorf("%s was issued, and ask %s was closed or not reserved for it", e.Subject, ask)
			}
			closed[ask] = true
		}
	}
	return nil
}

// TablesEqualLog returns nil if the sessions in Postgres are those of a replay.
func (w *World) TablesEqualLog() error {
	st, now := grant.NewState(), events.Now()
	for _, m := range w.Messages(events.KindSession.All()) {
		e, err := w.Keys.Open(m)
		_ = st.Admit(m, e, err) // what is skipped must be missing from the tables too
	}
	tables := Must(projections.OpenReadOnly(w.options.PostgresURL))(w.T)
	defer tables.Close()
	list, err := tables.Sessions(w.Context(), projections.Query{Now: now, Filter: client.Filter{Limit: 100_000}})
	if err != nil {
		return err
	}
	if want := len(slices.Collect(st.Sessions())); len(list.Sessions) != want {
		return fmt.Errorf("the table has %d sessions, and the log %d", len(list.Sessions), want)
	}
	for _, row := range list.Sessions {
		row.UseCount, row.LastUsedAt = nil, nil
		got, want := Must(json.Marshal(row))(w.T), Must(json.Marshal(view.Session(st.Session(row.SessionID).At(now))))(w.T)
		if string(got) != string(want) && !w.forged[events.SessionSubject(row.SessionID)] {
			return fmt.Errorf("the table has\n%s\nand the log\n%s", got, want)
		}
	}
	return nil
}
