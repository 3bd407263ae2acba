package grant

import (
	"github.com/breakglass/breakglass/internal/base/text"
)

// IncidentKey is the same for two spellings of one incident's reference.
func IncidentKey(ref string) string { return text.Searchable(ref) }

// Incident returns the sessions with this reference, oldest first.
func (st *State) Incident(ref string) (sessions []Session) {
	for _, id := range st.incidents[IncidentKey(ref)] {
		sessions = append(sessions, st.Session(id))
	}
	return sessions
}

func (st *State) noteIncident(requested Session) {
	key := IncidentKey(requested.IncidentRef)
	st.incidents[key] = append(st.incidents[key], requested.ID)
}
