package summary

import (
	"cmp"
	"regexp"
	"strings"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/view"
)

func (b *Builder) addRequest(u client.Use) {
	switch {
	case view.IsFolded(u):
	case u.Summary != "":
		b.addKubernetes(u)
	default:
		b.addWeb(u)
	}
}

func (b *Builder) addWeb(u client.Use) {
	path, _, _ := strings.Cut(u.Path, "?") // a proxy's query may hold values
	what := deed{noun: cmp.Or(u.Method, "other") + " request", fate: fateOf(u)}
	if u.MayWrite {
		b.changes.add(objectOf(u, path), u, what, 1)
		return
	}
	if what.fate == unreported { // a proxy reports no result, and for a read that hardly matters
		what.fate = lasted
	}
	// One page can make many requests, so reads are grouped by the first part of their path.
	if first, _, hasMore := strings.Cut(strings.TrimPrefix(path, "/"), "/"); hasMore {
		path = "/" + first + "/…"
	}
	b.reads.add(objectOf(u, path), u, what, 1)
}

var (
	kubernetesVerbs = map[string]string{
		"create": "created", "update": "replaced", "patch": "patched", "delete": "deleted", "get": "read", "list": "listed", "watch": "watched",
	}
	kubernetesAccess = regexp.MustCompile(`^(?:(?:cluster)?role(?:binding)?|serviceaccount|token of serviceaccount|(?:approval of )?certificatesigningrequest)(?: |$)`)
	kubernetesSecret = regexp.MustCompile(`^secrets?(?: |$)`)
	kubernetesBulk   = regexp.MustCompile(`^(?:all matching |namespace |persistentvolume)`)
)

func (b *Builder) addKubernetes(u client.Use) {
	verb, object, _ := strings.Cut(u.Summary, " ")
	object, isDryRun := strings.CutSuffix(strings.TrimPrefix(object, "to "), ", as a dry run")
	of, what := objectOf(u, object), deed{verb: cmp.Or(kubernetesVerbs[verb], verb), fate: fateOf(u)}
	if what.fate == failed {
		what.verb, what.noun = "", verb+" request"
	}
	switch {
	case isDryRun && u.MayWrite:
		what.fate = max(what.fate, dryRun)
		b.changes.add(of, u, what, 1)
	case !u.MayWrite:
		b.reads.add(of, u, what, 1)
		if kubernetesSecret.MatchString(object) {
			b.flagged(secretsRead).add(of, u, what, 1)
		}
	default:
		b.changes.add(of, u, what, 1)
		if verb != "delete" && kubernetesAccess.MatchString(object) {
			b.flagged(newAccess).add(of, u, what, 1)
		}
		if verb == "delete" && kubernetesBulk.MatchString(object) {
			b.flagged(dropped).add(of, u, what, 1)
		}
	}
}
