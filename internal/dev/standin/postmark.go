package standin

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/mail"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf16"
)

// PostmarkToken is the only token that the Postmark stand-in knows.
const PostmarkToken = "postmark-stand-in"

func mountPostmark(s *Server) {
	s.routes.Handle("POST /email", s.sending(s.sendEmail))
	s.routes.Handle("GET /server", s.checking(func(w http.ResponseWriter, r *http.Request) {
		if postmarkAuth(w, r) {
			reply(w, http.StatusOK, postmarkServer{1, "stand-in", s.deliveryType()})
		}
	}))
	s.routes.Handle("GET /message-streams/outbound/suppressions/dump", s.checking(func(w http.ResponseWriter, r *http.Request) {
		if !postmarkAuth(w, r) {
			return
		}
		dump := suppressionDump{Suppressions: []suppression{}}
		if address := r.Form.Get("EmailAddress"); s.isSuppressed(address) {
			dump.Suppressions = append(dump.Suppressions, suppression{address, "HardBounce", "Recipient", time.Now().UTC()})
		}
		reply(w, http.StatusOK, dump)
	}))
}

// SetSandbox makes the Postmark stand-in a sandbox. That answers a mail exactly as a live server does.
func (s *Server) SetSandbox(sandbox bool) { s.update(func() { s.sandbox = sandbox }) }

func (s *Server) deliveryType() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.sandbox {
		return "Sandbox"
	}
	return "Live"
}

// Suppress has the Postmark stand-in skip these addresses and no others, as if mail to them had bounced.
func (s *Server) Suppress(addresses ...string) { s.update(func() { s.suppressed = addresses }) }

func (s *Server) isSuppressed(address string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Contains(s.suppressed, strings.ToLower(address))
}

type suppressionDump struct{ Suppressions []suppression }

type suppression struct {
	EmailAddress, SuppressionReason, Origin string
	CreatedAt                               time.Time
}

type postmarkServer struct {
	ID                 int
	Name, DeliveryType string
}

type postmarkAnswer struct {
	ErrorCode   int
	Message     string
	MessageID   string    `json:",omitempty"`
	To          string    `json:",omitempty"`
	SubmittedAt time.Time `json:",omitzero"`
}

type email struct{ From, To, Subject, TextBody, HTMLBody string }

func postmarkAuth(w http.ResponseWriter, r *http.Request) bool {
	ok := r.Header.Get("X-Postmark-Server-Token") == PostmarkToken
	if !ok {
		reply(w, http.StatusUnauthorized, postmarkAnswer{ErrorCode: 10, Message: "The server token is not valid."})
	}
	return ok
}

func (s *Server) sendEmail(w http.ResponseWriter, r *http.Request, body []byte) {
	if !postmarkAuth(w, r) {
		return
	}
	var e email
	if json.Unmarshal(body, &e) != nil {
		reply(w, http.StatusUnprocessableEntity, postmarkAnswer{ErrorCode: 402, Message: "The body is not valid JSON."})
		return
	}
	if fault := e.fault(); fault != "" {
		reply(w, http.StatusUnprocessableEntity, postmarkAnswer{ErrorCode: 300, Message: fault})
		return
	}
	recipients, _ := mail.ParseAddressList(e.To) // checked above
	var inactive []string
	for _, to := range recipients {
		if s.isSuppressed(to.Address) {
			inactive = append(inactive, to.Address)
		}
	}
	said, found := "OK", "Found inactive addresses: "+strings.Join(inactive, ", ")+"."
	if len(inactive) == len(recipients) {
		reply(w, http.StatusUnprocessableEntity, postmarkAnswer{ErrorCode: 406, Message: "Every recipient is marked as inactive. " + found})
		return
	}
	if inactive != nil {
		said = "Message OK, but will not deliver to all. " + found
	}
	m := s.keep(Message{To: e.To, Headline: e.Subject, Text: e.TextBody, Markup: e.HTMLBody},
		func(at time.Time, n int) string { return fmt.Sprintf("%08x-0000-4000-8000-%012x", at.Unix(), n) })
	reply(w, http.StatusOK, postmarkAnswer{Message: said, MessageID: m.ID, To: e.To, SubmittedAt: m.At})
}

func (e email) fault() string {
	_, badFrom := mail.ParseAddress(e.From)
	to, badTo := mail.ParseAddressList(e.To)
	switch {
	case badFrom != nil:
		return "From is not an address."
	case badTo != nil || len(to) > 50:
		return "To is not a list of 1 to 50 addresses."
	case len(utf16.Encode([]rune(e.Subject))) > 2000 || strings.ContainsFunc(e.Subject, unicode.IsControl):
		return "Subject is too long or has a control character."
	case e.TextBody == "" && e.HTMLBody == "":
		return "The mail has no body."
	}
	return ""
}
