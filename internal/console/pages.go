package console

import (
	"cmp"
	"context"
	"html/template"
	"net/url"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/base/web"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/view"
	"github.com/breakglass/breakglass/internal/view/summary"
)

// tables bounds a page's wait for Postgres, so that what comes from the log is shown promptly whatever Postgres does.
func (v *visit) tables() (context.Context, context.CancelFunc) {
	return context.WithTimeout(v.r.Context(), 2*time.Second)
}

type loginPage struct {
	Next    string
	Methods map[string]*client.SignInMethod
}

func (c *console) login(v *visit) (loginPage, error) {
	p := loginPage{web.LocalPath(v.r.URL.Query().Get("next")), map[string]*client.SignInMethod{}}
	for _, m := range c.Methods() {
		p.Methods[m.Name] = &m
	}
	return p, nil
}

// A tokenPanel is where a token is shown, once.
type tokenPanel struct {
	CookieDomain, ReturnTo string
	// ReturnsToTarget is set if ReturnTo is at one of the Targets, which needs no CookieDomain.
	ReturnsToTarget bool
	// Targets are shown where Scope opens them. On the request form that is the scope that is chosen.
	Targets []target
	Scope   string
}

// OpensInBrowser reports whether a browser can use the token anywhere.
func (p tokenPanel) OpensInBrowser() bool {
	return p.CookieDomain != "" || slices.ContainsFunc(p.Targets, func(t target) bool { return t.OpensInBrowser })
}

func (c *console) tokenPanel(v *visit) tokenPanel {
	address := v.r.URL.Query().Get("return_to")
	p := tokenPanel{CookieDomain: c.CookieDomain, ReturnTo: c.returnAddress(address), Targets: v.targets()}
	for i, t := range p.Targets {
		if t.OpensInBrowser && link(address) != "" && strings.HasPrefix(address, t.URL+"/") {
			p.Targets[i].ReturnTo, p.ReturnTo, p.ReturnsToTarget = address, address, true
		}
	}
	return p
}

type requestPage struct {
	client.Request
	Token tokenPanel
	// Held are the visitor's own active grants, which may spare them a new request.
	Held  []client.Session
	Asked []client.Ask
	// Earlier is the session that is being renewed.
	Earlier client.Session
	// Extension is set if that session is still active.
	Extension            *client.ExtensionOffer
	MinReason, MaxReason int
}

func (c *console) request(v *visit) (requestPage, error) {
	query := v.r.URL.Query()
	p := requestPage{Token: c.tokenPanel(v), MinReason: grant.MinReason, MaxReason: grant.MaxReason}
	p.Scope = query.Get("scope")
	// A link may name a session that the visitor cannot read. They then get the plain form.
	if id := cmp.Or(query.Get("renews"), query.Get("again")); id != "" {
		if s, err := v.api.Session(v.r.Context(), id); err == nil {
			c.dropDeadCookie(v, s)
			p.Earlier = s
			if s.Status == string(grant.Active) {
				p.Extension = v.extensionOffer(s.SessionID)
			}
			p.IncidentRef, p.Scope, p.Renews = s.IncidentRef, s.Scope, s.SessionID
			if query.Has("again") {
				p.Reason, p.Renews, p.TTLMinutes = s.Reason, s.Renews, s.TTLMinutes
			}
			if s.Grantee != v.Me.User && s.AskID == "" {
				p.Grantee = s.Grantee
			}
		}
	}
	if id := query.Get("ask"); id != "" {
		if a, err := v.api.AwaitAsk(v.r.Context(), id, 0); err == nil {
			p.Request = client.Request{Reason: a.Reason, IncidentRef: a.IncidentRef, Scope: a.Scope, TTLMinutes: a.TTLMinutes, Renews: a.Renews}
		}
	}
	if slices.ContainsFunc(v.Me.Scopes, func(s client.Scope) bool { return s.Approvers != "" }) {
		open, _ := v.api.OpenAsks(v.r.Context()) // the form is of use without them
		p.Asked = slices.DeleteFunc(open, func(a client.Ask) bool { return a.Asker != v.Me.User })
	}
	live, _ := v.api.Active(v.r.Context()) // likewise
	if p.Extension == nil {                // or else the page has advice about the grant that is being renewed
		p.Held = slices.DeleteFunc(live, func(s client.Session) bool { return s.Grantee != v.Me.User })
	}
	return p, nil
}

type sessionsPage struct {
	Live, Past    []client.Session
	Asks          []client.Ask
	Query         url.Values
	Searching     bool
	Older, Caveat string
	// Trouble says why the list could not be had.
	Trouble error
}

func sessions(v *visit) (p sessionsPage, err error) {
	if p.Live, err = v.api.Active(v.r.Context()); err != nil {
		return p, err
	}
	if p.Asks, err = v.api.OpenAsks(v.r.Context()); err != nil {
		return p, err
	}
	p.Query = v.r.URL.Query()
	f := client.Filter{Query: p.Query.Get("q"), Status: p.Query.Get("status"), Actor: p.Query.Get("actor"), Cursor: p.Query.Get("cursor"), Limit: 25}
	p.Searching = f.Query+f.Status+f.Actor != ""
	ctx, cancel := v.tables()
	defer cancel()
	list, err := v.api.List(ctx, f)
	p.Past, p.Older, p.Caveat, p.Trouble = list.Sessions, v.nextPage(list.NextCursor), list.Caveat, err
	return p, nil
}

func (v *visit) nextPage(cursor string) string {
	if cursor == "" {
		return ""
	}
	query := v.r.URL.Query()
	query.Set("cursor", cursor)
	return v.r.URL.Path + "?" + query.Encode()
}

func passkeys(v *visit) ([]client.Passkey, error) { return v.api.Passkeys(v.r.Context(), v.Me.User) }

type adminPage struct {
	Status client.SignInStatus
	client.PasskeyList
	// Person is the part of a name that the passkeys are searched for.
	Person      string
	Credentials []client.Credential
	PasswordsOn bool
}

func admin(v *visit) (p adminPage, err error) {
	ctx := v.r.Context()
	if p.Status, err = v.api.SignInStatus(ctx); err != nil {
		return p, err
	}
	p.Person = v.r.URL.Query().Get("person")
	if p.PasskeyList, err = v.api.FindPasskeys(ctx, p.Person, 50); err != nil {
		return p, err
	}
	p.Credentials, err = v.api.Credentials(ctx)
	if p.PasswordsOn = err == nil; client.Code(err) == "not_found" {
		err = nil
	}
	return p, err
}

var functions = template.FuncMap{
	"text":           text.Visible,
	"line":           text.Line,
	"join":           func(list []string) string { return text.Visible(strings.Join(list, ", ")) },
	"minutes":        func(n int) string { return text.Span(time.Duration(n) * time.Minute) },
	"plural":         text.Plural,
	"segment":        url.PathEscape,
	"date":           func(t time.Time) string { return t.UTC().Format("2 Jan 2006, 15:04 UTC") },
	"clock":          func(t time.Time) string { return t.UTC().Format("15:04:05") },
	"stamp":          func(t time.Time) string { return t.UTC().Format(time.RFC3339Nano) },
	"outcomes":       func() []string { return slices.Insert(grant.OutcomeNames(), 1, client.AnyRefusal) },
	"statuses":       grant.StatusNames,
	"sentence":       func(s string) string { return text.Visible(text.Sentence(s)) },
	"link":           link,
	"signInMethod":   view.SignInMethod,
	"usedFrom":       view.UsedFrom,
	"answer":         view.Answer,
	"transaction":    view.Transaction,
	"hasTransaction": view.HasTransaction,
	"classWords":     view.ClassWords,
	"withCode":       withCode,
	"action":         view.Action,
	"size":           text.Size,
	"byConnection":   byConnection,
	"flagTitles":     summary.Titles,
	"instant":        instant,
	"seconds":        seconds,
	"enterPath":      func() string { return web.EnterPath },
	"tone":           tone,
	"statusWords":    view.Status,
	"isCutOff":       view.IsCutOff,
	"result":         view.Result,
	"place":          summary.Place,
	"flagTitle":      summary.Title,
	"destination": func(target, host string) string {
		return view.Destination(events.Destination{Target: target, Host: host})
	},
}

// tone is the CSS class for a result's status.
func tone(status string) string {
	switch events.ResultStatus(status) {
	case events.ResultOK, "":
		return "dim"
	case events.ResultCut:
		return "warn"
	default:
		return "bad"
	}
}

// link returns s if it is all one web address. One with a user name in it could pass for another host's.
func link(s string) string {
	u, err := url.Parse(s)
	if err != nil || (u.Scheme != "https" && u.Scheme != "http") || u.Host == "" || u.User != nil || strings.ContainsFunc(s, unicode.IsSpace) || text.Visible(s) != s {
		return ""
	}
	return s
}
