package client

import (
	"bufio"
	"context"
	"encoding/json"
	"io"
	"iter"
	"net/url"
	"strconv"
	"strings"
	"time"
)

// An Update is what one message of the event log says about a session: an event, or else uses and results.
type Update struct {
	Seq     uint64      `json:"seq"`
	Event   *Event      `json:"event,omitempty"`
	Uses    []Use       `json:"uses,omitempty"`
	Results []UseResult `json:"results,omitempty"`
}

// A UseResult completes the earlier use with this Seq and BatchIndex. The outcome of its transaction may come in a second one.
type UseResult struct {
	Seq                uint64 `json:"seq"`
	BatchIndex         int    `json:"batch_index"`
	Result             string `json:"result,omitempty"`
	ResultStatus       string `json:"result_status,omitempty" enum:"ok,failed,cut,unknown"`
	TransactionOutcome string `json:"transaction_outcome,omitempty" enum:"committed,rolled_back,mixed,unknown"`
}

// Live yields a session's updates after a sequence, or with 0 from its request on, as they are stored.
// It ends a moment after the session does. After an error, call it again with the last Seq.
func (c *Client) Live(ctx context.Context, id string, after uint64) iter.Seq2[Update, error] {
	return func(yield func(Update, error) bool) {
		stream, err := c.download(ctx, sessionPath(id, "/live?after="+strconv.FormatUint(after, 10)))
		if err != nil {
			yield(Update{}, err)
			return
		}
		defer stream.Close()
		for lines := bufio.NewReader(stream); ; {
			line, err := lines.ReadString('\n')
			if line == "event: end\n" {
				return
			}
			var update Update
			data, isData := strings.CutPrefix(line, "data: ")
			if err == nil && isData {
				err = json.Unmarshal([]byte(data), &update)
			}
			if (isData || err != nil) && (!yield(update, err) || err != nil) {
				return
			}
		}
	}
}

// OpenRecordingFrom is [Client.OpenRecording] for a later part of a large one.
// It has the recording's first line, and then goes on from shortly before from. The zero time is the start.
func (c *Client) OpenRecordingFrom(ctx context.Context, id, recording string, from time.Time) (io.ReadCloser, error) {
	return c.downloadRecording(ctx, id, recording, from, url.Values{})
}

// FollowRecording is [Client.OpenRecordingFrom] for one that may still grow. While nothing happens it has blank lines.
func (c *Client) FollowRecording(ctx context.Context, id, recording string, from time.Time) (io.ReadCloser, error) {
	return c.downloadRecording(ctx, id, recording, from, url.Values{"follow": {"true"}})
}

func (c *Client) downloadRecording(ctx context.Context, id, recording string, from time.Time, query url.Values) (io.ReadCloser, error) {
	if !from.IsZero() {
		query.Set("from", from.Format(time.RFC3339Nano))
	}
	return c.download(ctx, sessionPath(id, "/recordings/"+url.PathEscape(recording)+"?"+query.Encode()))
}
