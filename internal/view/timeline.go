package view

import (
	"encoding/json"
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
	Caller    struct {
		Method   string `json:"method"`
		ClientIP string `json:"client_ip"`
	} `json:"caller"`
}

// Timeline tells a session's history in words, oldest step first.
func Timeline(s client.Session, history []client.Event) (entries []Entry) {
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
		case "GrantClaimed":
			add("", "Token claimed by "+e.Actor, from)
		case "GrantRevoked":
			add("bad", "Revoked by "+e.Actor, s.RevokeReason)
		case "RecordingRead":
			add("", "Recording read by "+e.Actor, d.Recording+", "+from)
		case "ReviewOverdue":
			add("bad", "Review overdue", "")
		case "GrantReviewed":
			add("good", "Reviewed by "+e.Actor, s.ReviewNotes)
		}
	}
	// A grant expires by the clock, whenever that is written down.
	if s.Status == "expired" {
		i := slices.IndexFunc(entries, func(e Entry) bool { return !e.At.Before(*s.ExpiresAt) })
		if i < 0 {
			i = len(entries)
		}
		entries = slices.Insert(entries, i, Entry{At: *s.ExpiresAt, What: "Expired"})
	}
	return entries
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
