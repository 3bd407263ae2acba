package view

import (
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/grant"
)

// Only this file reads meaning from a use's method or from the words of its result. A relay states a use's class,
// recording and result status itself. They are derived here for the uses of proxies, and for those of older releases.

// Typed returns u with the typed fields that it lacks filled in.
func Typed(u client.Use) client.Use {
	if u.Class == "" {
		u.Class, u.MayWrite, u.RecordingID = string(classOf(u)), mayWrite(u), recordingOf(u)
		if HasTransaction(u) {
			u.TransactionOutcome = string(events.TransactionUnknown)
		}
	}
	u.ResultStatus = string(ResultStatus(events.ResultStatus(u.ResultStatus), u.Result))
	return u
}

var (
	containerProcess = regexp.MustCompile(`^/api/v1/namespaces/[^/?]+/pods/[^/?]+/(exec|attach)(\?|$)`)
	terminalFlag     = regexp.MustCompile(`[?&]tty=`)
	outputFlag       = regexp.MustCompile(`[?&]stdout=`)
	methodOverride   = regexp.MustCompile(`(?i)[?&;]_method=`)
)

func classOf(u client.Use) events.Class {
	isHTTP := strings.HasPrefix(u.Path, "/")
	switch {
	case u.Target == "":
	case u.Method == events.MethodSQL:
		return events.ClassStatement
	case u.Method == events.MethodExec:
		return events.ClassCommand
	case u.Method == events.MethodConnect && u.Path == "":
		return events.ClassConnection
	case u.Method == events.MethodShell && !isHTTP:
		return events.ClassShell
	case u.Method == events.MethodSFTP && !isHTTP:
		return events.ClassFile
	case u.Summary == "" || !containerProcess.MatchString(u.Path):
	case terminalFlag.MatchString(u.Path) && outputFlag.MatchString(u.Path): // the log has only the names in the query
		return events.ClassShell
	default:
		return events.ClassCommand
	}
	return events.ClassRequest
}

// mayWrite errs toward a write: a request with no method is one, and so is a read that overrides its method.
// The first release did not mark those.
func mayWrite(u client.Use) bool {
	if u.Write || u.Target != "" {
		return u.Write
	}
	reads := slices.Contains([]string{"GET", "HEAD", "OPTIONS", "WATCH"}, u.Method)
	return !reads || (strings.Contains(u.Path, "_") && methodOverride.MatchString(u.Path))
}

func recordingOf(u client.Use) string {
	if u.Target == "" || u.Outcome != string(grant.Allowed) {
		return ""
	}
	if u.Method == events.MethodSQL {
		return u.ConnectionID
	}
	id, _, _ := strings.Cut(u.RequestID, "-")
	if exact, isULID := grant.SessionID(id); isULID && exact == id { // a request with no recording has another kind of id
		return id
	}
	return ""
}

// ResultStatus returns the status that was stated, or else the one that the words of a result show.
func ResultStatus(stated events.ResultStatus, result string) events.ResultStatus {
	if stated != "" || result == "" {
		return stated
	}
	if reason, isConnection := strings.CutPrefix(result, "ended: "); isConnection {
		return endStatus(reason)
	}
	anyPart := func(prefixes ...string) bool {
		return slices.ContainsFunc(strings.Split(result, "; "), func(part string) bool {
			return slices.ContainsFunc(prefixes, func(prefix string) bool { return strings.HasPrefix(part, prefix) })
		})
	}
	code, _ := strconv.Atoi(result) // anything else is no HTTP status
	switch {
	case anyPart("cut: ", "not sent", "not closed"):
		return events.ResultCut
	case anyPart("unknown: ", "no exit status", "502 ", "504 "):
		return events.ResultUnknown
	case result != "exit 0" && (code >= 400 || anyPart("ERROR", "exit ", "signal ", "not started", "failed")):
		return events.ResultFailed
	}
	return events.ResultOK
}

func endStatus(reason string) events.ResultStatus {
	isRefusal := slices.Contains(grant.OutcomeNames(), reason)
	switch {
	case reason == "the client left":
		return events.ResultOK
	case isRefusal || reason == "the gate stopped":
		return events.ResultCut
	}
	return events.ResultFailed
}

// WasNotRun reports whether a statement that was allowed is known never to have begun.
func WasNotRun(u client.Use) bool {
	return strings.HasPrefix(u.Result, "not run") || strings.HasPrefix(u.Result, "not sent")
}

// A Tag is what the server answered to one SQL statement.
type Tag struct {
	Verb string
	// Rows is -1 if the tag has no count.
	Rows    int64
	IsError bool
}

// Tags returns the answers to the first statements of a message, in order. The gate adds up those after the eighth.
func Tags(u client.Use) (tags []Tag) {
	const maxInOrder = 8
	for part := range strings.SplitSeq(u.Result, "; ") {
		if len(tags) == maxInOrder || part == "" || part[0] < 'A' || part[0] > 'Z' { // the gate's own words are in lower case
			break
		}
		tag := Tag{Verb: strings.TrimRight(part, " 0123456789"), Rows: -1, IsError: strings.HasPrefix(part, "ERROR")}
		if rows, err := strconv.ParseInt(part[strings.LastIndexByte(part, ' ')+1:], 10, 64); err == nil && !tag.IsError {
			tag.Rows = rows
		}
		tags = append(tags, tag)
	}
	return tags
}

// TransactionEdges reports whether a use begins a transaction block, and whether it ends one.
func TransactionEdges(u client.Use) (begins, ends bool) {
	if events.Class(u.Class) != events.ClassStatement {
		return false, events.Class(u.Class) == events.ClassConnection
	}
	for _, tag := range Tags(u) {
		switch {
		case tag.Verb == "BEGIN" || tag.Verb == "START TRANSACTION":
			begins, ends = true, false
		case tag.Verb == "COMMIT" || tag.Verb == "PREPARE TRANSACTION" || (tag.Verb == "ROLLBACK" && !toSavepoint.MatchString(u.Path)):
			ends = true
		}
	}
	return begins, ends
}

var (
	toSavepoint = regexp.MustCompile(`(?i)\brollback\s+(?:work\s+|transaction\s+)?to\b`)
	fileBytes   = regexp.MustCompile(`, (\d+) bytes (?:read|written)`)
)

// Bytes returns how much of a file a use read or wrote.
func Bytes(u client.Use) (total int64) {
	for _, match := range fileBytes.FindAllStringSubmatch(u.Result, -1) {
		n, _ := strconv.ParseInt(match[1], 10, 64) // the gate wrote it
		total += n
	}
	return total
}

// IsServerError reports whether an HTTP request was answered with a 5xx status.
func IsServerError(u client.Use) bool {
	status, _ := strconv.Atoi(u.Result) // anything else is no HTTP status
	return status >= 500
}
