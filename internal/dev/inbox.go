package dev

import (
	_ "embed"
	"html/template"
	"net/http"
	"regexp"
	"slices"
	"sync"
	"time"

	"github.com/breakglass/breakglass/internal/dev/standin"
)

//go:embed inbox.html
var inboxText string

var (
	inboxPage = template.Must(template.New("").Funcs(template.FuncMap{"link": sessionLink.FindString, "plain": slackMarkup}).Parse(inboxText))

	sessionLink = regexp.MustCompile(`/(sessions|asks)/[0-9A-Z]{26}`)
	boldLine    = regexp.MustCompile(`(?m)^\*(?:<\S+\|.*>|(.*))\*$`)
)

// slackMarkup drops the little markup that an alert's own labels have.
func slackMarkup(s string) string { return boldLine.ReplaceAllString(s, "$1") }

var faults = map[string]standin.Fault{
	"working": nil, "slow": standin.Delay(6 * time.Second), "broken": standin.Answer(http.StatusServiceUnavailable, "{}"),
}

type mailbox struct {
	Name, Mode string
	Messages   []standin.Message
}

type inbox struct {
	Personas     []persona
	Picked, Next string
	AppURL       string
	Modes        []string
	Boxes        []mailbox
}

// threaded puts the newest message first, and under each its replies in order.
func threaded(messages []standin.Message) (ordered []standin.Message) {
	for _, parent := range slices.Backward(messages) {
		if parent.Thread == "" {
			replies := slices.DeleteFunc(slices.Clone(messages), func(m standin.Message) bool { return m.Thread != parent.ID })
			ordered = append(append(ordered, parent), replies...)
		}
	}
	return ordered
}

func (s *stack) mountInbox(routes *http.ServeMux) {
	var mu sync.Mutex
	boxes := []mailbox{{Name: "Slack", Mode: "working"}, {Name: "Postmark", Mode: "working"}, {Name: "PagerDuty", Mode: "working"}, {Name: "Webhook", Mode: "working"}}
	servers := []*standin.Server{s.Slack, s.Postmark, s.PagerDuty, s.Webhook}

	routes.HandleFunc("GET /dev/{$}", func(w http.ResponseWriter, r *http.Request) {
		mu.Lock()
		page := inbox{Personas: personas, Next: r.FormValue("next"), AppURL: s.appURL, Modes: []string{"working", "slow", "broken"}, Boxes: slices.Clone(boxes)}
		mu.Unlock()
		if p, picked := pickedBy(r); picked {
			page.Picked = p.Name
		}
		for i, server := range servers {
			messages := threaded(server.Messages())
			page.Boxes[i].Messages = messages[:min(len(messages), 40)]
		}
		_ = inboxPage.Execute(w, page) // the browser may have gone
	})
	routes.HandleFunc("POST /dev/press", func(w http.ResponseWriter, r *http.Request) {
		for _, m := range s.Slack.Messages() {
			if m.ID != r.FormValue("message") {
				continue
			}
			press := s.Slack.Press
			if r.FormValue("all") != "" {
				press = s.Slack.PressRevokeAll
			}
			if err := press(m, standin.SlackMember); err != nil {
				http.Error(w, err.Error(), http.StatusConflict)
				return
			}
		}
		http.Redirect(w, r, "/dev/#inbox", http.StatusSeeOther)
	})
	routes.HandleFunc("POST /dev/channel", func(w http.ResponseWriter, r *http.Request) {
		mu.Lock()
		defer mu.Unlock()
		for i := range boxes {
			if fault, known := faults[r.FormValue("mode")]; known && boxes[i].Name == r.FormValue("channel") {
				servers[i].Fail(fault)
				boxes[i].Mode = r.FormValue("mode")
			}
		}
		http.Redirect(w, r, "/dev/#inbox", http.StatusSeeOther)
	})
}
