package view

import (
	"cmp"
	"slices"
	"strings"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/grant"
)

// Use returns a use as the API shows it.
func Use(u *grant.JudgedUse) client.Use {
	return Typed(client.Use{
		SessionID: u.Session, Seq: u.Seq, BatchIndex: u.Index, At: u.At, RequestID: u.RequestID, IncidentRef: u.IncidentRef, Actor: u.Actor,
		Scope: u.Scope, Method: u.Method, Host: u.Host, Path: u.Path, ClientIP: u.ClientIP, Outcome: string(u.Outcome), Write: u.Write,
		Target: u.Target, ConnectionID: u.ConnectionID, Result: u.Result, Summary: u.Summary,
		Class: string(u.Class), MayWrite: u.Write, ResultStatus: string(u.ResultStatus), RecordingID: u.RecordingID,
		TransactionOutcome: string(u.Transaction), Redacted: u.Redacted,
	})
}

// SortUses puts uses in the order of the log.
func SortUses(uses []client.Use) {
	slices.SortFunc(uses, func(a, b client.Use) int {
		return cmp.Or(cmp.Compare(a.Seq, b.Seq), cmp.Compare(a.BatchIndex, b.BatchIndex))
	})
}

// Action says in one line what a use asked for. It holds the user's words as they are.
func Action(u client.Use) string {
	switch class := events.Class(Typed(u).Class); {
	case u.Summary == events.Discovery:
		return u.Summary + " of " + u.Path
	case u.Summary != "":
		return u.Summary
	case u.Target == "":
		return u.Method + " " + u.Host + u.Path
	case class == events.ClassConnection:
		return "CONNECT to " + u.Host
	case class == events.ClassStatement:
		return u.Path
	case class == events.ClassRequest && strings.HasPrefix(u.Path, "/"):
		return u.Method + " " + u.Path
	}
	return strings.TrimSpace(u.Method+" "+u.Path) + " on " + u.Host
}

// IsFolded reports whether a list of uses leaves u out unless it is asked for.
// kubectl makes several such requests for each one that matters.
func IsFolded(u client.Use) bool {
	return u.Summary == events.Discovery && u.Outcome == string(grant.Allowed)
}

// HasTransaction reports whether u is a statement that was allowed and may write, and so gets a transaction outcome.
func HasTransaction(u client.Use) bool {
	return events.Class(u.Class) == events.ClassStatement && u.MayWrite && u.Outcome == string(grant.Allowed)
}

// Transaction puts a transaction outcome into words. An empty one is that of a transaction with no end on record.
func Transaction(outcome string) string {
	switch events.TransactionOutcome(outcome) {
	case events.Committed:
		return "committed"
	case events.RolledBack:
		return "rolled back"
	case events.Mixed:
		return "partly rolled back"
	case "":
		return "no commit on record"
	default:
		return "not known to be committed"
	}
}

// Result says what came of a use, as in "UPDATE 500, rolled back". It returns "" if there is no result.
func Result(u client.Use) string {
	words := u.Result
	if words != "" && HasTransaction(u) {
		words += ", " + Transaction(u.TransactionOutcome)
	}
	return withCut(words, u.ResultStatus)
}

// withCut says that a use was cut short, unless the words do. A statement that the gate has stopped has only the server's error for its result.
func withCut(words, status string) string {
	if status == string(events.ResultCut) && words != "" && !strings.Contains(words, "cut: ") {
		return words + " (cut short)"
	}
	return words
}
