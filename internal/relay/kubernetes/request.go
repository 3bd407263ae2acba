package kubernetes

import (
	"cmp"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/breakglass/breakglass/events"
)

// A request is one to the API, read as its server reads it.
type request struct {
	// With no resource, it is for a path such as /healthz.
	verb, group, namespace, resource, name, subresource string
	discovery                                           bool
	query                                               url.Values
	// badQuery says why query lacks some of what was sent.
	badQuery error
	// deletesAsDryRun is set once the options of a delete have been seen to say so.
	deletesAsDryRun bool
}

var verbs = map[string]string{
	http.MethodGet: "get", http.MethodHead: "get", http.MethodPost: "create", http.MethodPut: "update", http.MethodPatch: "patch", http.MethodDelete: "delete",
}

func parse(method string, u *url.URL) request {
	r := request{verb: cmp.Or(verbs[method], strings.ToLower(method))}
	r.query, r.badQuery = url.ParseQuery(u.RawQuery)
	parts := strings.Split(strings.Trim(u.Path, "/"), "/")
	switch {
	case parts[0] == "api" && len(parts) > 2:
		parts = parts[2:]
	case parts[0] == "apis" && len(parts) > 3:
		r.group, parts = parts[1], parts[3:]
	default:
		r.discovery = method == http.MethodGet && slices.Contains([]string{"api", "apis", "openapi", "version"}, parts[0])
		return r
	}
	if parts[0] == "watch" && len(parts) > 1 && r.verb == "get" { // the older way to ask for one
		r.verb, parts = "watch", parts[1:]
	}
	if parts[0] == "namespaces" && len(parts) > 2 && parts[2] != "status" && parts[2] != "finalize" {
		r.namespace, parts = parts[1], parts[2:]
	}
	parts = append(parts, "", "")
	r.resource, r.name, r.subresource = parts[0], parts[1], parts[2]
	if r.name == "" && r.verb == "get" {
		r.verb = "list"
		if r.flag("watch") {
			r.verb = "watch"
		}
	}
	return r
}

// flag reads a query's boolean as the server does, for which anything but "false" or "0" is true.
func (r request) flag(name string) bool {
	values := r.query[name]
	return len(values) > 0 && values[0] != "0" && !strings.EqualFold(values[0], "false")
}

func (r request) isPod(subresources ...string) bool {
	return r.group == "" && r.resource == "pods" && slices.Contains(subresources, r.subresource)
}

func (r request) runsInContainer() bool { return r.isPod("exec", "attach") }

func (r request) isStream() bool {
	return r.verb == "watch" || (r.isPod("log") && r.flag("follow"))
}

// isQuestion reports whether it only asks who the caller is or what they may do, though with a POST.
func (r request) isQuestion() bool {
	return r.verb == "create" && strings.HasPrefix(r.resource, "selfsubject") && (r.group == "authorization.k8s.io" || r.group == "authentication.k8s.io")
}

// hasSecretBody goes by the path alone. If what a body holds could decide it, a holder could keep any body from the recording.
func (r request) hasSecretBody() bool {
	return strings.EqualFold(r.resource, "secrets") || strings.EqualFold(r.resource, "secret") || strings.EqualFold(r.resource, "tokenreviews")
}

var program = regexp.MustCompile(`^[\w@%+:,./-]{1,256}$`)

// summary says what is asked for in kubectl's words. Of a command it gives only the program, since its arguments may be secrets.
func (r request) summary() string {
	switch {
	case r.discovery:
		return events.Discovery
	case r.resource == "":
		return ""
	}
	verb, object := r.verb, r.object()
	switch {
	case r.isPod("exec") && program.MatchString(r.query.Get("command")):
		verb = "exec " + r.query.Get("command") + " in"
	case r.isPod("exec"):
		verb = "exec in"
	case r.isPod("attach"):
		verb = "attach to"
	case r.isPod("portforward"):
		verb = "port-forward to"
	case r.subresource != "":
		verb += " " + r.subresource + " of"
	case r.verb == "delete" && r.name == "":
		verb = "delete all matching"
	}
	if r.namespace != "" {
		object += " in " + r.namespace
	}
	if r.isDryRun() {
		object += ", as a dry run"
	}
	return verb + " " + object
}

func (r request) isDryRun() bool {
	if r.verb == "delete" { // its body would overrule the query
		return r.deletesAsDryRun
	}
	return r.query.Get("dryRun") == "All" && r.verb != "get" && (r.subresource == "" || r.subresource == "scale")
}

func (r request) object() string {
	kind := r.resource
	if r.name != "" || r.verb == "create" {
		kind = singular(kind)
	}
	if strings.Contains(r.group, ".") && !strings.HasSuffix(r.group, ".k8s.io") {
		kind += "." + r.group
	}
	return strings.TrimSpace(kind + " " + r.name)
}

// singular goes by English, since only discovery would say. The use's path has the resource as it was named.
func singular(plural string) string {
	switch {
	case plural == "endpoints":
		return plural
	case strings.HasSuffix(plural, "ies"):
		return strings.TrimSuffix(plural, "ies") + "y"
	case strings.HasSuffix(plural, "sses") || strings.HasSuffix(plural, "uses") || strings.HasSuffix(plural, "xes"):
		return strings.TrimSuffix(plural, "es")
	}
	return strings.TrimSuffix(plural, "s")
}
