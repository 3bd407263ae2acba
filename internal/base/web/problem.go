// Package web holds what the HTTP roles share: answers, problems, and who is calling.
package web

import (
	"errors"
	"log/slog"
	"net/http"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/refusal"
)

var statuses = map[refusal.Code]int{
	refusal.Malformed:         http.StatusBadRequest,
	refusal.Unauthenticated:   http.StatusUnauthorized,
	refusal.StepUpRequired:    http.StatusUnauthorized,
	refusal.StepUpFailed:      http.StatusUnauthorized,
	refusal.TokenRequired:     http.StatusUnauthorized,
	refusal.TokenInvalid:      http.StatusUnauthorized,
	refusal.GrantExpired:      http.StatusForbidden,
	refusal.GrantRevoked:      http.StatusForbidden,
	refusal.WrongScope:        http.StatusForbidden,
	refusal.WrongHolder:       http.StatusForbidden,
	refusal.Unrecordable:      http.StatusForbidden,
	refusal.RecordLimit:       http.StatusForbidden,
	refusal.Forbidden:         http.StatusForbidden,
	refusal.PasskeyRequired:   http.StatusForbidden,
	refusal.ApprovalRequired:  http.StatusForbidden,
	refusal.MFARequired:       http.StatusForbidden,
	refusal.NotFound:          http.StatusNotFound,
	refusal.Conflict:          http.StatusConflict,
	refusal.StepUpUsed:        http.StatusConflict,
	refusal.TooLarge:          http.StatusRequestEntityTooLarge,
	refusal.Invalid:           http.StatusUnprocessableEntity,
	refusal.RateLimited:       http.StatusTooManyRequests,
	refusal.BadGateway:        http.StatusBadGateway,
	refusal.GatewayTimeout:    http.StatusGatewayTimeout,
	refusal.Unavailable:       http.StatusServiceUnavailable,
	refusal.AlertNotDelivered: http.StatusServiceUnavailable,
}

// Problem returns err as the caller may see it. A [client.Problem] needs only its code and detail.
// Whatever is not a refusal is a bare 500.
func Problem(err error) *client.Problem {
	p, ok := errors.AsType[*client.Problem](err)
	if !ok {
		p = &client.Problem{Code: "internal", Detail: "the server had an internal error; the operator can find the cause in its process log"}
		if r, ok := errors.AsType[*refusal.Error](err); ok {
			p = &client.Problem{Code: string(r.Code), Detail: r.Detail, Field: r.Field}
		}
	}
	if p.Status, ok = statuses[refusal.Code(p.Code)]; !ok {
		p.Status = http.StatusInternalServerError
	}
	p.Title = http.StatusText(p.Status)
	return p
}

// Fail answers with the problem document for err, and logs a cause that the caller is not shown.
func Fail(w http.ResponseWriter, r *http.Request, logger *slog.Logger, err error) {
	p := Problem(err)
	if refused, ok := errors.AsType[*refusal.Error](err); ok && refused.Cause != nil && r.Context().Err() == nil {
		logger.Warn(refused.Detail, "route", r.Pattern, "error", refused.Cause)
	} else if p.Status == http.StatusInternalServerError {
		logger.Error("a call failed", "route", r.Pattern, "error", err)
	}
	Refuse(w, p)
}

// Refuse answers with a problem document.
func Refuse(w http.ResponseWriter, p *client.Problem) {
	if p.Status == http.StatusTooManyRequests && w.Header().Get("Retry-After") == "" {
		w.Header().Set("Retry-After", "1")
	}
	write(w, "application/problem+json", p.Status, p)
}

// JSON answers with v.
func JSON[T any](w http.ResponseWriter, status int, v T) { write(w, "application/json", status, v) }

func write[T any](w http.ResponseWriter, contentType string, status int, v T) {
	h := w.Header()
	h.Set("Content-Type", contentType)
	h.Set("Cache-Control", "no-store")
	h.Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(status)
	// Raw values, such as signed bytes, go out unchanged. Nothing can be done for a caller who has gone.
	_ = json.MarshalWrite(w, v, jsontext.AllowInvalidUTF8(true), jsontext.PreserveRawStrings(true))
	_, _ = w.Write([]byte{'\n'})
}

// NotFound answers for every route that does not exist.
func NotFound(w http.ResponseWriter, r *http.Request) {
	if WantsPage(r) && r.URL.Path == "/" {
		Page{Title: "The console is not here", Says: []string{"This address serves only other parts of breakglass. Open the console at server.public_url"}}.Serve(w, http.StatusNotFound)
		return
	}
	if WantsPage(r) {
		Page{Title: "There is no such page", Says: []string{"The link may have been cut off or mistyped"}, Link: "/", LinkLabel: "Open breakglass"}.Serve(w, http.StatusNotFound)
		return
	}
	Refuse(w, Problem(refusal.New(refusal.NotFound, "there is no such route for this method; /openapi.json lists them")))
}
