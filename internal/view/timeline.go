package view

import (
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/text"
)

// An Entry is one step of a timeline. Its text holds users' words as they are: make it harmless where it is shown.
type Entry struct {
	At time.Time
	// Tone is "good", "bad" or "".
	Tone         string
	What, Detail string
}

// details are the fields of event data that the words draw on.
type details struct {
	Channel   string `json:"channel"`
	MessageID string `json:"message_id"`
	OwnID     bool   `json:"own_id"`
	Error     string `json:"error"`
	Recording string `json:"recording"`
	Round     int    `json:"round"`

	OnlyCommands bool `json:"only_commands"`
	Watch        bool `json:"watch"`

	Caller struct {
		Method   string `json:"method"`
		ClientIP string `json:"client_ip"`
	} `json:"caller"`
}

// Timeline tells a session's history in words, oldest step first.
func Timeline(s client.Session, history []client.Event) (entries []Entry) {
	repeats := readings{}
	for _, e := range history {
		var d details
		_ = json.Unmarshal(e.Data, &d) // an entry is of use without its detail
		add := func(tone, what, detail string) { entries = append(entries, Entry{e.At, tone, what, detail}) }
		from := "from " + d.Caller.ClientIP + ", signed in with " + SignInMethod(d.Caller.Method)
		switch e.Type {
		case "AskMade":
			add("", "Approval asked for by "+e.Actor, "ask "+s.AskID+", "+from)
		case "GrantRequested":
			tone, what := requested(s)
			add(tone, what+e.Actor, "with a passkey, "+from)
		case "AlertDelivered":
			id := "message "
			if d.OwnID {
				id = "under our own id, "
			}
			add("good", "Alert accepted by "+d.Channel, id+d.MessageID)
		case "AlertFailed":
			add("bad", "Alert not accepted by "+d.Channel, d.Error)
		case "GrantIssued":
			add("good", "Granted to "+s.Grantee, "for "+text.Span(time.Duration(s.TTLMinutes)*time.Minute))
		case "GrantDenied":
			add("bad", "Denied", s.DeniedReason)
		case "ExtensionRequested", "GrantExtended", "ExtensionDenied", "ExtensionWithdrawn":
			if i := slices.IndexFunc(s.Extensions, func(x client.Extension) bool { return x.Round == d.Round }); i >= 0 {
				add(extensionStep(e.Type, s.Extensions[i], from))
			}
		case "GrantClaimed":
			add("", "Token claimed by "+e.Actor, from)
		case "GrantRevoked":
			add("bad", "Revoked by "+e.Actor, s.RevokeReason)
		case "RecordingRead":
			switch {
			case d.OnlyCommands:
				add("", "Commands read by "+e.Actor, from)
			case d.Watch:
				add("", "Watched by "+e.Actor, d.Recording+", "+from)
			default:
				add("", "Recording read by "+e.Actor, d.Recording+", "+from)
			}
			entries = repeats.fold(entries)
		case "ReviewOverdue":
			add("bad", "Review overdue", "")
		case "GrantReviewed":
			if s.ReviewOutcome == client.ReviewConcern {
				add("bad", "Reviewed by "+e.Actor+", who raised a concern", s.ReviewNotes)
			} else {
				add("good", "Reviewed by "+e.Actor, s.ReviewNotes)
			}
		}
	}
	// A grant expires by the clock, whenever that is written down.
	if s.Status == "expired" && s.EndedAt != nil {
		i := slices.IndexFunc(entries, func(e Entry) bool { return !e.At.Before(*s.EndedAt) })
		if i < 0 {
			i = len(entries)
		}
		entries = slices.Insert(entries, i, Entry{At: *s.EndedAt, What: "Expired"})
	}
	return entries
}

// readings has the first entry of each kind of reading, by its words. Each page that someone opens is a reading.
type readings map[[2]string]*reading

type reading struct{ index, count int }

// fold counts the last entry under an earlier one with the same words, if there is one.
func (r readings) fold(entries []Entry) []Entry {
	index := len(entries) - 1
	last := entries[index]
	first := r[[2]string{last.What, last.Detail}]
	if first == nil {
		r[[2]string{last.What, last.Detail}] = &reading{index, 1}
		return entries
	}
	first.count++
	entries[first.index].Detail = fmt.Sprintf("%s; %d times, last on %s UTC", last.Detail, first.count, last.At.UTC().Format("2 Jan at 15:04"))
	return entries[:index]
}

func requested(s client.Session) (tone, what string) {
	switch {
	case s.AskID == "":
		return "", "Requested by "
	case s.ApprovedBy == "":
		return "bad", "Taken ALONE, with no approval, by "
	}
	return "good", "Approved by "
}

func extensionStep(event string, x client.Extension, from string) (tone, what, detail string) {
	more := text.Span(time.Duration(x.Minutes) * time.Minute)
	switch {
	case event == "ExtensionRequested":
		return "", "Extension requested by " + x.Requester, fmt.Sprintf("%s more, with a passkey, %s. Reason: %s", more, from, x.Reason)
	case event == "ExtensionWithdrawn":
		return "bad", "Extension withdrawn", "its verdict reached the log only after the caller had been turned away"
	case WasGranted(x):
		return "good", "Extended by " + more, "until " + ExtendedUntil(x).UTC().Format("15:04:05 UTC")
	}
	return "bad", "Extension denied", x.DeniedReason
}
