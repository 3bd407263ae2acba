package proxy

import (
	"bufio"
	"bytes"
	"crypto/sha1"
	"encoding/base64"
	"io"
	"net/http"
	"sync"

	"github.com/gobwas/ws"

	"github.com/breakglass/breakglass/internal/relay"
)

const maxMessage = 1 << 20

// ErrBadSocket means that a WebSocket's other end broke the protocol or a limit.
const ErrBadSocket = relay.EndReason("a WebSocket message was malformed, or over 1 MiB")

// A Socket is one end of a WebSocket whose messages the gate reads. Each is written anew as one frame, so that what was read is what is sent.
// One goroutine may read while others write.
type Socket struct {
	from   *bufio.Reader
	side   ws.State
	hangUp func()
	// begun is a message of which some fragments have come.
	begun *Message

	writing sync.Mutex
	to      io.Writer
}

// A Message is a whole one, or a ping or pong.
type Message struct {
	Op   ws.OpCode
	Data []byte
}

func newSocket(from io.Reader, to io.Writer, side ws.State, hangUp func()) *Socket {
	return &Socket{from: bufio.NewReader(from), to: to, side: side, hangUp: hangUp}
}

// Read returns the next message, or [io.EOF] if the other end has said that it closes.
func (s *Socket) Read() (Message, error) {
	for {
		header, payload, err := s.readFrame()
		switch {
		case err != nil:
			return Message{}, err
		case header.OpCode == ws.OpClose:
			return Message{}, io.EOF
		case header.OpCode.IsControl() || (header.Fin && s.begun == nil):
			return Message{header.OpCode, payload}, nil
		case s.begun == nil:
			s.begun = &Message{Op: header.OpCode}
		}
		s.begun.Data = append(s.begun.Data, payload...)
		if header.Fin {
			whole := *s.begun
			s.begun = nil
			return whole, nil
		}
	}
}

func (s *Socket) readFrame() (ws.Header, []byte, error) {
	header, err := ws.ReadHeader(s.from)
	if err != nil {
		return header, nil, err
	}
	state, room := s.side, int64(maxMessage)
	if s.begun != nil {
		state, room = state.Set(ws.StateFragmented), room-int64(len(s.begun.Data))
	}
	if ws.CheckHeader(header, state) != nil || header.Length > room {
		return header, nil, ErrBadSocket
	}
	payload := make([]byte, header.Length)
	_, err = io.ReadFull(s.from, payload)
	if header.Masked {
		ws.Cipher(payload, header.Mask, 0)
	}
	return header, payload, err
}

// Write sends a message.
func (s *Socket) Write(m Message) error {
	frame := ws.NewFrame(m.Op, true, m.Data)
	if s.side.ClientSide() {
		frame = ws.MaskFrame(frame)
	}
	var whole bytes.Buffer
	_ = ws.WriteFrame(&whole, frame) // a buffer takes anything
	s.writing.Lock()
	defer s.writing.Unlock()
	_, err := whole.WriteTo(s.to)
	return err
}

// Close ends the socket, and soon frees whoever is reading or writing it.
func (s *Socket) Close() { s.hangUp() }

// socket returns the client's end, whose Close says goodbye as the protocol has it.
func (c *hijacked) socket() (s *Socket) {
	return newSocket(c.input, c, ws.StateServerSide, func() {
		c.windDown()
		_ = s.Write(Message{ws.OpClose, ws.NewCloseFrameBody(ws.StatusNormalClosure, "")}) // the client may have gone
	})
}

// AnswerBySocket accepts a WebSocket only to send it one message, for a client that would not show a refused upgrade's reason.
func (x *Exchange) AnswerBySocket(protocol string, message []byte) {
	accept := sha1.Sum([]byte(x.R.Header.Get("Sec-Websocket-Key") + "258EAFA5-E914-47DA-95CA-C5AB0DC85B11")) // RFC 6455, section 4.2.2
	client, err := x.switchProtocols(http.Header{
		"Upgrade": {WebSocket}, "Connection": {"Upgrade"}, "Sec-Websocket-Accept": {base64.StdEncoding.EncodeToString(accept[:])}, protocolHeader: {protocol},
	})
	if err != nil {
		return
	}
	s := client.socket()
	_ = s.Write(Message{ws.OpBinary, message}) // the client may have gone
	s.Close()
	client.hangUp()
}
