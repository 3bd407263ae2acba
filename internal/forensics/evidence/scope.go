package evidence

import (
	"cmp"
	"errors"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/breakglass/breakglass/internal/grant"
)

// A Scope is what a bundle covers: one session, one incident, or else a period.
type Scope struct {
	Session  string    `json:"session,omitempty"`
	Incident string    `json:"incident,omitempty"`
	Since    time.Time `json:"since,omitzero"`
	Until    time.Time `json:"until,omitzero"`
}

// Completed fills in the ends of a period that were not given: up to now, and from 90 days before its end.
func (sc Scope) Completed(now time.Time) (Scope, error) {
	if !sc.isPeriod() {
		return sc, nil
	}
	sc.Until = cmp.Or(sc.Until, now).UTC()
	sc.Since = cmp.Or(sc.Since, sc.Until.AddDate(0, 0, -90)).UTC()
	if !sc.Since.Before(sc.Until) {
		return sc, errors.New("--since must be before --until")
	}
	return sc, nil
}

func (sc Scope) isPeriod() bool { return sc.Session == "" && sc.Incident == "" }

// holds takes a session that was requested in the period, or whose grant ran into it.
func (sc Scope) holds(s grant.Session) bool {
	if sc.Session != "" {
		return s.ID == sc.Session
	}
	if sc.Incident != "" {
		return s.Status != "" && grant.IncidentKey(s.IncidentRef) == grant.IncidentKey(sc.Incident)
	}
	return s.Requested.At.Before(sc.Until) && (!s.Requested.At.Before(sc.Since) || s.ExpiresAt.After(sc.Since))
}

// mustHold goes by a session's id alone, which is dated when its challenge was made: some minutes before its request at most.
func (sc Scope) mustHold(id string) bool {
	if !sc.isPeriod() { // an id does not show its incident
		return id == sc.Session
	}
	parsed, err := ulid.ParseStrict(id)
	challenged := parsed.Timestamp()
	return err == nil && !challenged.Before(sc.Since) && challenged.Before(sc.Until.Add(-2*grant.StepUpLifetime))
}
