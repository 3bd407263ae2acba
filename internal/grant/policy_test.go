package grant_test

import (
	"testing"

	"github.com/breakglass/breakglass/internal/grant"
)

func TestUnknownGroupsDoNotLiftTheSecondFactor(t *testing.T) {
	p := grant.Policy{MFARequired: true, MFAGroups: []string{"contractors"}, People: map[string][]string{"a": {"admins"}}}
	for _, unknown := range []bool{true, false} {
		who := p.WithGroups(grant.Identity{User: "a", Caveat: "no groups", GroupsUnknown: unknown})
		if err := p.CheckMFA(who); (err != nil) != unknown || (who.Caveat != "") != unknown {
			t.Errorf("with unknown groups %v: got %v and %q", unknown, err, who.Caveat)
		}
	}
}
