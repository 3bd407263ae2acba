package disk

import "os"

// Pipe returns a file from which content can be read once, and which is on no disk. The caller must close it.
func Pipe(content string) (*os.File, error) {
	source, sink, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	go func() {
		defer sink.Close()
		_, _ = sink.WriteString(content) // the reader may have given up
	}()
	return source, nil
}
