package cli

import (
	"context"
	"errors"
	"fmt"
	"path"
	"strings"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/grant"
)

// ErrNoSession says what SessionID takes.
var ErrNoSession = errors.New("must be a session's id, link or token; `breakglass list` shows the ids, and `breakglass list --active` those of live grants")

// SessionID takes an id, the link from an alert or a token, and returns "" for anything else.
func SessionID(typed string) string {
	typed, _, _ = strings.Cut(strings.TrimSpace(typed), "?")
	if id, ok := grant.TokenSession(typed); ok {
		return id
	}
	if id, ok := grant.SessionID(path.Base(typed)); ok {
		return id
	}
	return ""
}

// Suggest returns sessions for shell completion, each as its id, a tab and a description.
func (r *Remote) Suggest(ctx context.Context, f client.Filter) (suggestions []string) {
	ctx, cancel := context.WithTimeout(quietly(ctx), 2*time.Second)
	defer cancel()
	list, _ := r.List(ctx, f) // no answer, no suggestions
	for _, s := range list.Sessions {
		suggestions = append(suggestions, s.SessionID+"\t"+text.Line(s.Status+" "+s.Grantee+" "+s.IncidentRef, 80))
	}
	return suggestions
}

// SuggestTargets returns their names, for shell completion.
func (r *Remote) SuggestTargets(ctx context.Context) (names []string) {
	ctx, cancel := context.WithTimeout(quietly(ctx), 2*time.Second)
	defer cancel()
	targets, _ := r.Targets(ctx) // no answer, no suggestions
	for _, t := range targets {
		names = append(names, text.Line(t.Name, 80))
	}
	return names
}

// ShowActive prints the pending and active sessions.
func (r *Remote) ShowActive(ctx context.Context, out Output) error {
	live, err := r.Active(ctx)
	if err != nil {
		return err
	}
	return Print(out, client.SessionList{Sessions: live}, func() { PrintSessions(out, live) })
}

// ShowList prints a page of sessions.
func (r *Remote) ShowList(ctx context.Context, out Output, f client.Filter) error {
	list, err := r.List(ctx, f)
	if client.Code(err) == "unavailable" {
		return fmt.Errorf("%w\n`breakglass list --active` needs no Postgres", err)
	}
	if err != nil {
		return err
	}
	if list.Caveat != "" {
		r.sayf("Note: %s.", list.Caveat)
	}
	return Print(out, list, func() {
		PrintSessions(out, list.Sessions)
		if list.NextCursor != "" {
			r.sayf("There are more: add --cursor %s", text.Line(list.NextCursor, 80))
		}
	})
}

// Show prints a session, its summary, its timeline and its uses. With a filter it prints the uses that match, in JSON too.
func (r *Remote) Show(ctx context.Context, out Output, id string, f client.UseFilter) error {
	s, err := r.Session(ctx, id)
	if err != nil {
		return err
	}
	history, err := r.Events(ctx, s.SessionID)
	if err != nil {
		return err
	}
	filtered := f != client.UseFilter{}
	f.Limit = 1000
	if filtered {
		list, err := r.FindUses(ctx, s.SessionID, f)
		if err != nil {
			return err
		}
		return Print(out, sessionWithUses{s, list}, func() {
			PrintSession(out, s, history)
			r.printUses(out, "matching use", list)
		})
	}
	return Print(out, s, func() {
		printFacts(out, s)
		r.printSummaryOf(ctx, out, s)
		printTimeline(out, s, history)
		if err := r.printAllUses(ctx, out, s.SessionID, f); err != nil {
			r.sayf("\nThe uses cannot be listed now: %v", err)
		}
	})
}

type sessionWithUses struct {
	client.Session
	client.UseList
}

func (r *Remote) printAllUses(ctx context.Context, out Output, id string, f client.UseFilter) error {
	f.SkipDiscovery = true
	all, err := r.FindUses(ctx, id, f)
	if err != nil {
		return err
	}
	activity, err := r.Activity(ctx, id)
	if err != nil {
		return err
	}
	r.printUses(out, "use", all)
	if activity.Discovery > 0 {
		fmt.Fprintf(out, "  and %s, which --search discovery lists\n", text.Plural(activity.Discovery, "discovery call"))
	}
	return nil
}

func (r *Remote) printUses(out Output, noun string, list client.UseList) {
	PrintUses(out, noun, list.Uses, false)
	if list.NextCursor != "" {
		r.sayf("These are the first. Narrow them with --writes, --outcome or --search, or add --cursor %s", text.Line(list.NextCursor, 80))
	}
	if list.Caveat != "" {
		r.sayf("Note: %s.", list.Caveat)
	}
}
