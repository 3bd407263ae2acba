package kubernetes

import (
	"bytes"
	"regexp"
	"slices"

	"github.com/go-json-experiment/json"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/relay"
)

// maxBody is more than an API server takes, which is 3 MiB.
const maxBody = 4 << 20

var objectName = regexp.MustCompile(`^[\w.:@-]{1,253}$`)

// withheldBody stands in a recording for a body that is secret.
const withheldBody = "[not recorded, since it holds a secret]"

// content returns the query and the body of a write, for a recording of its own. The log has neither.
// It returns nil for a request that needs no recording.
func (c *call) content() (*relay.Content, error) {
	hasBody := c.R.ContentLength != 0
	if !c.Action.Write || (!hasBody && c.R.URL.RawQuery == "") {
		return nil, nil
	}
	var bodyLine []byte
	if hasBody {
		body, err := c.ReadBody(maxBody)
		if err != nil {
			return nil, err
		}
		c.noteCreatedName(body)
		if c.R.Header.Get("Content-Type") == "application/json" && asksForDryRun(body) {
			c.noteDryRun()
		}
		if c.hasSecretBody() {
			body, c.Action.Redacted = []byte(withheldBody), true
		}
		line := relay.TextLine(client.LineStream, string(body))
		line.Stream = "body"
		bodyLine = relay.Line(line)
	} else if slices.Equal(c.query["dryRun"], []string{"All"}) {
		c.noteDryRun()
	}
	recording := c.Conn.NewRecording(false)
	c.Action.RequestID = recording.ID()
	asked := relay.TextLine(client.LineStatement, c.R.Method+" "+c.Asked().URI)
	asked.RequestID, asked.Write = recording.ID(), true
	return &relay.Content{Recording: recording, Lines: append(relay.Line(asked), bodyLine...)}, nil
}

func (c *call) noteCreatedName(body []byte) {
	if c.verb != "create" || c.resource == "" || c.name != "" {
		return
	}
	if name := nameIn(body); objectName.MatchString(name) {
		c.name = name
		c.Action.Summary = c.summary()
	}
}

// noteDryRun is for a request whose options ask for one. Those of a delete are its body, or its query if it has no body.
func (c *call) noteDryRun() {
	if c.verb == "delete" && c.subresource == "" {
		c.deletesAsDryRun = true
		c.Action.Summary = c.summary()
	}
}

// asksForDryRun reads the options of a delete strictly, so that no real delete can pass for a dry run.
func asksForDryRun(body []byte) bool {
	var options struct {
		DryRun []string `json:"dryRun"`
	}
	return json.Unmarshal(body, &options) == nil && slices.Equal(options.DryRun, []string{"All"})
}

// nameIn returns an object's metadata.name, or "". Newer kubectl sends the built-in kinds as protobuf.
func nameIn(body []byte) string {
	if envelope, isProtobuf := bytes.CutPrefix(body, []byte("k8s\x00")); isProtobuf {
		const object, metadata, name = 2, 1, 1
		return string(field(field(field(envelope, object), metadata), name))
	}
	var created struct {
		Metadata struct {
			Name string `json:"name"`
		} `json:"metadata"`
	}
	if json.Unmarshal(body, &created) != nil {
		return ""
	}
	return created.Metadata.Name
}

// field returns nil unless the message has that field once, since of several the cluster might take another.
func field(message []byte, wanted protowire.Number) (value []byte) {
	for len(message) > 0 {
		number, kind, size := protowire.ConsumeField(message)
		if size < 0 || (number == wanted && (value != nil || kind != protowire.BytesType)) {
			return nil
		}
		if number == wanted {
			_, _, tagSize := protowire.ConsumeTag(message)
			value, _ = protowire.ConsumeBytes(message[tagSize:])
		}
		message = message[size:]
	}
	return value
}
