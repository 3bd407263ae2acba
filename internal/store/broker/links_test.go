package broker

import (
	"strings"
	"testing"
)

func TestOnlyABrokenLinkMakesAHub(t *testing.T) {
	for name, c := range map[string]struct{ nodes, broken, want string }{
		"all is well":                    {"abc", "", ""},
		"a link is broken":               {"abc", "ac ca", "b"},
		"it is broken one way":           {"abc", "ab", "c"},
		"a node is down":                 {"ab", "", ""},
		"a node is cut off":              {"abc", "ac ca bc cb", ""},
		"a node cannot hear":             {"abc", "ac bc", ""},
		"the probe cannot reach one end": {"abc", "ac ca cc", ""},
		"five nodes have several hubs":   {"abcde", "ac ca", "b"},
		"nothing is reached":             {"", "", ""},
	} {
		heard := links{}
		for _, from := range strings.Split(c.nodes, "") {
			for _, to := range strings.Split(c.nodes, "") {
				if !strings.Contains(c.broken, from+to) {
					heard[link{from, to}] = true
				}
			}
		}
		if got := heard.hub(); got != c.want {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}
