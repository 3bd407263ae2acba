package client

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"iter"
	"net/http"
	"net/url"
	"time"
)

// A Target is a system that the gate relays to. A stock client connects to its Address, with a grant's token as the credential.
type Target struct {
	Name        string `json:"name"`
	Kind        string `json:"kind"`
	Scope       string `json:"scope" doc:"What a grant must open."`
	Address     string `json:"address"`
	URL         string `json:"url,omitempty" doc:"For Kubernetes and HTTP: the address, with its scheme."`
	HostKey     string `json:"host_key,omitempty" doc:"For SSH: the gate's public key, as in authorized_keys."`
	Description string `json:"description,omitempty" doc:"The operator's own text."`
	Unlisted    string `json:"unlisted,omitempty" doc:"For SSH: why the destination that was asked about would be refused."`
	// The next four tell a person how to reach it. Hint has commands and names between backticks.
	OpensInBrowser bool     `json:"opens_in_browser,omitzero" doc:"A browser can carry the token to its URL."`
	Command        string   `json:"command,omitempty" doc:"A command line that opens it. It holds no token."`
	TakesToken     string   `json:"takes_token,omitempty" doc:"How that command takes the token, such as: as the password."`
	Hint           string   `json:"hint,omitempty" doc:"Advice on that command."`
	OpenedBy       []string `json:"opened_by" doc:"The scopes that open it, among those that the caller may ask for or holds."`
}

// A TargetList is the answer of [Client.Targets].
type TargetList struct {
	Targets []Target `json:"targets"`
}

// A Recording is what passed through a connection to a target, or through one of its channels.
type Recording struct {
	ID           string     `json:"id"`
	Target       string     `json:"target"`
	Kind         string     `json:"kind"`
	ConnectionID string     `json:"connection_id"`
	Host         string     `json:"host" doc:"The database, or the login and machine."`
	Terminal     bool       `json:"terminal" doc:"It is asciicast v2, and not lines of the usual kind."`
	StartedAt    time.Time  `json:"started_at"`
	EndedAt      *time.Time `json:"ended_at" doc:"Null while it is open. It stays null if its gate died."`
	Bytes        uint64     `json:"bytes" doc:"Until it has ended, this may be up to half too small."`
}

// A RecordingList is a session's recordings, oldest first.
type RecordingList struct {
	Recordings []Recording `json:"recordings"`
}

// The types of line in a recording.
const (
	LineConnect   = "connect"
	LineStatement = "statement"
	LineResult    = "result"
	LineEnd       = "end"
	// LineTransaction says what became of earlier statements, once their transaction has ended.
	LineTransaction = "transaction"
	// LineStream is some of a command's input or output, or a request's body. LineCut says that no more of that stream is kept.
	LineStream = "stream"
	LineCut    = "cut"
	// LineMissing stands for lines that have aged out, were dropped, or were changed.
	LineMissing = "missing"
)

// A RecordedLine is one line of a recording that is not a terminal's. Its text is the user's own: make it harmless where it is shown.
type RecordedLine struct {
	Type string    `json:"type"`
	At   time.Time `json:"at,omitzero"`
	// RequestID ties a statement to its result, and both to the use.
	RequestID string `json:"request_id,omitempty"`

	Database string    `json:"database,omitempty"`
	Settings []Setting `json:"settings,omitempty"`

	Stream string `json:"stream,omitempty" enum:"stdin,stdout,stderr,body"`
	Text   string `json:"text,omitempty"`
	// Raw is the statement as it was sent, where Text had to be decoded from Encoding.
	Raw      []byte `json:"raw,omitempty"`
	Encoding string `json:"encoding,omitempty"`
	// OnlyPrepared means that it was given to the server, and not run by this.
	OnlyPrepared bool        `json:"only_prepared,omitzero"`
	Write        bool        `json:"write,omitzero"`
	Parameters   []Parameter `json:"parameters,omitempty"`

	Result       string `json:"result,omitempty"`
	ResultStatus string `json:"result_status,omitempty" enum:"ok,failed,cut,unknown"`
	// TransactionOutcome is that of a result's own statement, or in a line of the type "transaction" that of RequestIDs.
	TransactionOutcome string   `json:"transaction_outcome,omitempty" enum:"committed,rolled_back,mixed,unknown"`
	RequestIDs         []string `json:"request_ids,omitempty"`
	Copied             []Copied `json:"copied,omitempty"`
	// Bytes is how much is missing, or how much was kept.
	Bytes uint64 `json:"bytes,omitzero"`
}

// A Setting is one that a client asked for as it connected.
type Setting struct {
	Name  string `json:"name"`
	Value string `json:"value"`
}

// A Parameter is a statement's value. Raw is set if it was not sent as UTF-8 text, and Text then is a reading of it, if one is known.
type Parameter struct {
	Null bool   `json:"null,omitzero"`
	Text string `json:"text,omitempty"`
	Raw  []byte `json:"raw,omitempty"`
}

// Copied stands for the rows of a COPY or the whole of a stream, which are not kept.
type Copied struct {
	Direction string `json:"direction" enum:"in,out,stdin,stdout,stderr"`
	Bytes     uint64 `json:"bytes"`
	SHA256    string `json:"sha256"`
}

// Targets returns those that the caller may ask for, or holds a grant for.
func (c *Client) Targets(ctx context.Context) ([]Target, error) {
	return c.TargetsFor(ctx, "")
}

// TargetsFor is [Client.Targets], in which each SSH target says if it would refuse LOGIN@HOST.
func (c *Client) TargetsFor(ctx context.Context, destination string) ([]Target, error) {
	path := "/v1/targets"
	if destination != "" {
		path += "?destination=" + url.QueryEscape(destination)
	}
	list, err := get[TargetList](ctx, c, path)
	return list.Targets, err
}

// Recordings lists a session's recordings.
func (c *Client) Recordings(ctx context.Context, id string) ([]Recording, error) {
	list, err := get[RecordingList](ctx, c, sessionPath(id, "/recordings"))
	return list.Recordings, err
}

// OpenRecording starts the download of a recording, as a reviewer or the grant's holder. Each call is an event in the log.
func (c *Client) OpenRecording(ctx context.Context, id, recording string) (io.ReadCloser, error) {
	return c.download(ctx, sessionPath(id, "/recordings/"+url.PathEscape(recording)))
}

// download has no time limit, unless the client's own HTTP has one.
func (c *Client) download(ctx context.Context, path string) (io.ReadCloser, error) {
	patient := *c
	if patient.HTTP == nil {
		patient.HTTP = &http.Client{CheckRedirect: noRedirects}
	}
	res, err := patient.do(ctx, http.MethodGet, path, nil)
	if err != nil {
		return nil, err
	}
	return res.Body, nil
}

// RecordedLines yields the lines of a recording that is not a terminal's.
func RecordedLines(recording io.Reader) iter.Seq2[RecordedLine, error] {
	return func(yield func(RecordedLine, error) bool) {
		for decoder := json.NewDecoder(recording); ; {
			var line RecordedLine
			err := decoder.Decode(&line)
			if errors.Is(err, io.EOF) || !yield(line, err) || err != nil {
				return
			}
		}
	}
}
