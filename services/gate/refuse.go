package gate

import (
	"cmp"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/go-json-experiment/json"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/base/web"
	"github.com/breakglass/breakglass/internal/grant"
)

const renewalAdvice = " To continue, justify the access and authenticate again at request_url."

func (g *gate) refuse(w http.ResponseWriter, r *http.Request, d decision) {
	p := web.Problem(g.explain(d, text.Fold(r.PathValue("scope"))))
	if d.outcome == refusal.Forbidden && g.Proxies.Trust(r) {
		p.Detail = "A client may not send the header " + sanitize(spoofedHeader(r.Header), 64) + "."
	}
	h := w.Header()
	if p.RequestURL != "" {
		h.Set("X-Break-Glass-Request-Url", p.RequestURL)
		if g.Config.CookieDomain != "" && strings.Contains(r.Header.Get("Accept"), "text/html") {
			o, _ := originalOf(r.Header) // as much as is clear
			h.Set("X-Break-Glass-Redirect", p.RequestURL+"&return_to="+url.QueryEscape(o.returnAddress()))
		}
	}
	// In a header, since the body is for programs: the proxy or the middleware shows it in that one's place.
	if web.WantsPage(r) && h.Get("X-Break-Glass-Redirect") == "" {
		h.Set("X-Break-Glass-Page", g.page(p).HTML())
	}
	// nginx drops the body of our answer, and shows this instead.
	if document, err := json.Marshal(p); err == nil {
		h.Set("X-Break-Glass-Problem", string(document))
	}
	web.Refuse(w, p)
}

func (g *gate) explain(d decision, asked string) *client.Problem {
	p, form := &client.Problem{Code: string(d.outcome), SessionID: d.session.ID}, url.Values{}
	scope := sanitize(cmp.Or(asked, d.session.Scope), 64)
	switch d.outcome {
	case refusal.TokenRequired:
		p.Detail = "This requires emergency access. Ask for it at request_url, and send the token as " + client.TokenHeader + "."
	case refusal.TokenInvalid:
		p.Detail, p.SessionID = "The token is not valid, or has been replaced. Check that all of it was copied, or claim a new one.", ""
	case refusal.GrantExpired:
		p.Detail = "The grant expired at " + cmp.Or(d.session.Ended.At, d.session.ExpiresAt).Format(time.RFC3339) + "." + renewalAdvice
		form.Set("renews", d.session.ID)
	case refusal.GrantRevoked:
		p.Detail = revocation(d.session) + renewalAdvice
		form.Set("renews", d.session.ID)
	case refusal.RecordLimit:
		p.Detail = "The grant has recorded " + text.Size(uint64(g.Config.MaxRecorded)) + " of uses at this gate, which is its quota. Ops is being notified." + renewalAdvice
		form.Set("renews", d.session.ID)
	case refusal.Unrecordable:
		p.Detail = "The request cannot be recorded as it is: " + d.cause.Error() + "."
		return p
	case refusal.WrongScope:
		p.Detail = "The grant is for scope " + d.session.Scope + ", which does not open " + scope + "."
	case refusal.WrongHolder:
		p.Detail = "The grant is held by someone other than the user who is signed in."
		return p
	case refusal.Forbidden:
		p.Detail = "Only a proxy in server.trusted_proxies may ask the gate."
		return p
	default:
		p.Detail = "The event log (NATS) is unavailable, so the use could not be recorded. Try again shortly."
		if d.cause != nil {
			p.Detail = "The gate is closed: " + d.cause.Error() + "."
		}
		return p
	}
	form.Set("scope", scope)
	p.RequestURL = g.PublicURL + "/request?" + form.Encode()
	return p
}

func revocation(s grant.Session) string {
	by, why := s.RevokedBy, s.RevokeReason
	if s.Status != grant.Revoked && s.Orphaned != nil {
		by, why = s.Orphaned.By, s.Orphaned.Why
	}
	return "The grant was revoked by " + text.Line(by, 60) + ": " + strings.TrimSuffix(text.Line(why, 120), ".") + "."
}

// page says to a person what the problem says to a program.
func (g *gate) page(p *client.Problem) web.Page {
	if p.RequestURL == "" {
		return web.Page{Title: "Emergency access is refused", Says: []string{p.Detail}, Link: g.PublicURL + "/sessions", LinkLabel: "Open breakglass"}
	}
	page := web.Page{Title: "This requires emergency access", Link: p.RequestURL, LinkLabel: "Ask for emergency access"}
	if p.Code != string(refusal.TokenRequired) {
		page.Says = []string{strings.TrimSuffix(p.Detail, renewalAdvice)}
	}
	page.Says = append(page.Says, "A browser cannot use a grant on this site, even if you already have one. Send its token as the header "+client.TokenHeader+
		", as the curl line beside the token does. For browsers, the operator must set gate.cookie_domain.")
	return page
}
