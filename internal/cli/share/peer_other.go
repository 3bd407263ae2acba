//go:build !linux && !darwin

package share

import "errors"

func peerUID(int) (int, error) { return 0, errors.ErrUnsupported }
