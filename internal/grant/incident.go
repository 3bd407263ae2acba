package grant

import (
	"cmp"
	"slices"

	"github.com/breakglass/breakglass/internal/base/text"
)

// IncidentKey is the same for two spellings of one incident's reference.
func IncidentKey(ref string) string { return text.Searchable(ref) }

// Incident returns the sessions with this reference, oldest first.
func (st *State) Incident(ref string) (sessions []Session) {
	key := IncidentKey(ref)
	for _, s := range st.sessions {
		if IncidentKey(s.IncidentRef) == key {
			sessions = append(sessions, s)
		}
	}
	slices.SortFunc(sessions, func(a, b Session) int { return cmp.Compare(a.Requested.Seq, b.Requested.Seq) })
	return sessions
}
