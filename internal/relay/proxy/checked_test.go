package proxy

import (
	"context"
	"errors"
	"io"
	"net/http"
	"testing"
)

func TestAnAnswerThatEndsAfterACutIsNotWhole(t *testing.T) {
	revoked := errors.New("revoked")
	for cause, want := range map[error]error{revoked: revoked, context.Canceled: io.EOF} {
		ctx, end := context.WithCancelCause(t.Context())
		end(cause)
		body := checkedOutput{ReadCloser: http.NoBody, x: &Exchange{ctx: ctx}}
		if _, err := body.Read(make([]byte, 1)); !errors.Is(err, want) {
			t.Errorf("ended by %v: got %v", cause, err)
		}
	}
}
