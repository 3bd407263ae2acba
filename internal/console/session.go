package console

import (
	"slices"
	"sync"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/view"
)

type sessionPage struct {
	livePage
	Token tokenPanel

	MayRevoke, MayRevokeAll, MayClaim, MayReview, MayRenew bool

	// Extension is set for an active grant, if the visitor has a part in it or could extend it.
	Extension *client.ExtensionOffer
	// ClaimWarning says what a claim would cut. It is empty until the grant has a token.
	ClaimWarning string

	// Others are the first few of the grantee's other live sessions, and OtherCount is how many there are.
	Others     []client.Session
	OtherCount int
	// Successor is the last in the chain of grants that renew this one, if there is any.
	Successor *client.Session

	// Recordings are the first few. RecordingsTrouble says why they could not be listed.
	Recordings        []client.Recording
	MoreRecordings    int
	RecordingsTrouble error

	Uses   client.UseList
	Tally  client.Tally
	Filter client.UseFilter
	Later  string
	Chart  chart
	// Discovery counts the calls that the list leaves out while it is not narrowed.
	Discovery, relayed int
	// Trouble says why the uses could not be had.
	Trouble error
}

func (c *console) session(v *visit) (p sessionPage, err error) {
	history, err := p.load(v)
	if err != nil {
		return p, err
	}
	c.dropDeadCookie(v, p.Session)
	v.Title, v.Section, p.Token = p.IncidentRef, "sessions", c.tokenPanel(v)
	p.Token.Scope = p.Scope

	status, involved := grant.Status(p.Status), view.Involves(p.Session, v.Me.User)
	eligible := slices.ContainsFunc(v.Me.Scopes, func(s client.Scope) bool { return s.Name == p.Scope })
	p.MayRevoke = (status == grant.Pending || status == grant.Active) && (involved || eligible || v.Can("sessions.revoke"))
	p.MayClaim = status == grant.Active && v.Me.User == p.Grantee
	p.MayReview = view.WhyNotReview(p.Session, v.Me) == ""
	p.MayRenew = eligible && involved && status != grant.Pending
	if err := p.loadRelated(v); err != nil {
		return p, err
	}
	p.MayRevokeAll = p.OtherCount > 0 && (eligible || v.Me.User == p.Grantee || v.Can("sessions.revoke"))
	var recordings []client.Recording
	if p.IssuedAt != nil {
		option := client.WithCommands
		if query := v.r.URL.Query(); len(query) > 0 && !query.Has("return_to") { // paging through the uses is no new reading of the commands
			option = client.WithoutCommands
		}
		var summarising sync.WaitGroup
		summarising.Go(func() { p.Card = v.summaryOf(p.SessionID, p.MayRevoke || p.MayRevokeAll, option) })
		p.Trouble = p.loadUses(v)
		summarising.Wait()
		recordings = p.loadRecordings(v)
	}
	hasToken := p.Requester == p.Grantee || slices.ContainsFunc(history, func(e client.Event) bool { return e.Type == "GrantClaimed" })
	if p.MayClaim && hasToken {
		p.ClaimWarning = view.ClaimWarning(recordings)
	}
	if status == grant.Active && (involved || eligible) {
		p.Extension = v.extensionOffer(p.SessionID)
	}
	return p, nil
}

// loadRelated reads the log alone, so that ops sees all that a person holds with Postgres down.
func (p *sessionPage) loadRelated(v *visit) error {
	const maxListed, maxRenewals = 10, 20
	live, err := v.api.Active(v.r.Context())
	if err != nil {
		return err
	}
	others := slices.DeleteFunc(live, func(s client.Session) bool { return s.Grantee != p.Grantee || s.SessionID == p.SessionID })
	p.Others, p.OtherCount = others[:min(len(others), maxListed)], len(others)
	for next, hops := p.RenewedBy, 0; next != "" && hops < maxRenewals; next, hops = p.Successor.RenewedBy, hops+1 {
		successor, err := v.api.Session(v.r.Context(), next)
		if client.Code(err) == string(refusal.Forbidden) {
			break
		}
		if err != nil {
			return err
		}
		p.Successor = &successor
	}
	return nil
}

// loadRecordings asks only where there may be some, since an api with no target may have no permission to look.
func (p *sessionPage) loadRecordings(v *visit) (all []client.Recording) {
	const maxListed = 50
	connected := p.relayed > 0
	tablesMayLack := p.Trouble != nil || p.Uses.Caveat != ""
	if !connected && !tablesMayLack {
		return nil
	}
	ctx, cancel := v.tables()
	defer cancel()
	all, err := v.api.Recordings(ctx, p.SessionID)
	if !connected && err != nil {
		return nil
	}
	p.Recordings, p.MoreRecordings, p.RecordingsTrouble = all[:min(len(all), maxListed)], max(len(all)-maxListed, 0), err
	return all
}

// extensionOffer returns nil if the api does not answer. A page is of use without it.
func (v *visit) extensionOffer(session string) *client.ExtensionOffer {
	offer, err := v.api.ExtensionOffer(v.r.Context(), session)
	if err != nil {
		return nil
	}
	return &offer
}

// AddedMinutes is the sum of the extensions that are in force.
func (p sessionPage) AddedMinutes() int { return view.AddedMinutes(p.Session) }

// A useTable is some uses, and whether they link to their whole text.
type useTable struct {
	Uses  []client.Use
	Links bool
	// NoResult is what to say of a use that has none.
	NoResult string
}

// Table returns what the template for some uses is given.
func (p sessionPage) Table(uses []client.Use) useTable {
	return useTable{uses, p.MayPlay && len(p.Recordings) > 0, noResult(p.Session)}
}

// noResult explains a missing result. Once the grant has ended, nothing can still be running.
func noResult(s client.Session) string {
	if grant.Status(s.Status) == grant.Active {
		return "running: no result yet"
	}
	return "no result on record"
}

func (p *sessionPage) loadUses(v *visit) (err error) {
	ctx, cancel := v.tables()
	defer cancel()
	query := v.r.URL.Query()
	p.Filter = client.UseFilter{
		Outcome: query.Get("outcome"), Writes: query.Get("writes") == "true", Query: query.Get("q"), Cursor: query.Get("cursor"),
		Target: query.Get("target"), ConnectionID: query.Get("connection_id"),
	}
	page := p.Filter
	page.Limit, page.SkipDiscovery = 25, p.Filter == client.UseFilter{Cursor: p.Filter.Cursor}
	if p.Uses, err = v.api.FindUses(ctx, p.SessionID, page); err != nil {
		return err
	}
	activity, err := v.api.Activity(ctx, p.SessionID)
	if err != nil {
		return err
	}
	p.Tally, p.Later, p.Chart = activity.Tally, v.nextPage(p.Uses.NextCursor), draw(activity.Minutes, *p.IssuedAt, *p.ExpiresAt)
	p.relayed = activity.Relayed
	if page.SkipDiscovery {
		p.Discovery = activity.Discovery
	}
	return nil
}

// Narrowed reports whether the visitor has asked for only some of the uses.
func (p sessionPage) Narrowed() bool { return p.Filter != client.UseFilter{} }

// A chart is a bar for each minute of the grant that had uses, in a box 100 wide and 20 high.
type chart struct {
	Bars             []bar
	From, To         time.Time
	Allowed, Refused int
}

type bar struct {
	client.Minute
	X, Width                  float64
	AllowedTop, AllowedHeight float64
	RefusedTop, RefusedHeight float64
}

func draw(minutes []client.Minute, issued, expires time.Time) chart {
	c, peak := chart{From: issued.Truncate(time.Minute), To: expires.Truncate(time.Minute).Add(time.Minute)}, 1
	for _, m := range minutes {
		c.Allowed, c.Refused, peak = c.Allowed+m.Allowed, c.Refused+m.Refused, max(peak, m.Allowed+m.Refused)
	}
	slot := 100 / c.To.Sub(c.From).Minutes()
	height := func(n int) float64 { return max(20*float64(n)/float64(peak), min(float64(n), 0.8)) }
	for _, m := range minutes {
		// Refusals can come long after the end; they stand at the edge.
		b := bar{Minute: m, X: min(max(m.At.Sub(c.From).Minutes()*slot, 0), 100-slot), Width: slot * 0.8}
		b.AllowedHeight, b.RefusedHeight = height(m.Allowed), height(m.Refused)
		b.AllowedTop = 20 - b.AllowedHeight
		b.RefusedTop = b.AllowedTop - b.RefusedHeight
		c.Bars = append(c.Bars, b)
	}
	return c
}
