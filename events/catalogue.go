package events

import (
	"reflect"
	"slices"

	"github.com/go-json-experiment/json"
)

// Data is the content of an event: one of this package's event types, by value.
type Data interface{ isData() }

// data marks a struct as an event type.
type data struct{}

func (data) isData() {}

// TypeOf returns the name under which d is stored, which is the name of its Go type.
func TypeOf(d Data) string { return reflect.TypeOf(d).Name() }

// catalogue says where each type of event may stand, and who may write it.
var catalogue = index(
	entry[GrantRequested](on(KindSession), API),
	entry[AlertDelivered](on(KindSession), Alerter),
	entry[AlertFailed](on(KindSession), Alerter),
	entry[GrantIssued](on(KindSession), Granter),
	entry[GrantDenied](on(KindSession), Granter, API),
	entry[GrantClaimed](on(KindSession), API),
	entry[GrantRevoked](on(KindSession), API),
	entry[ExtensionRequested](on(KindSession), API),
	entry[GrantExtended](on(KindSession), Granter),
	entry[ExtensionDenied](on(KindSession), Granter, API),
	entry[ExtensionWithdrawn](on(KindSession), API),
	entry[GrantExpired](on(KindSession), Granter),
	entry[ReviewOverdue](on(KindSession), Alerter),
	entry[GrantReviewed](on(KindSession), API),
	entry[RecordingRead](on(KindSession), API),

	entry[GrantUsed](on(KindGate), Gate),
	entry[RefusalsCounted](on(KindGate), Gate),
	entry[RecordLimitReached](on(KindGate), Gate),
	entry[FirstUsed](on(KindGate), Gate),
	entry[StopFailed](on(KindGate), Gate),
	entry[TargetChecked](on(KindGate), Gate),
	entry[RecordingsChecked](on(KindGate), Gate),
	entry[TargetsRecorded](on(KindGate), Gate),

	entry[InviteIssued](on(KindPerson), API),
	entry[PasskeyEnrolled](on(KindPerson), API),
	entry[PasskeyUsed](on(KindPerson), API),
	entry[PasskeyRefused](on(KindPerson), API),
	entry[PasskeyRemoved](on(KindPerson), API),
	entry[FallbackSignedIn](on(KindPerson), API),
	entry[PasswordSet](on(KindPerson), API),
	entry[PasswordRemoved](on(KindPerson), API),
	entry[PasswordLocked](on(KindPerson), API),
	entry[PasswordUnlocked](on(KindPerson), API),
	entry[PersonRemoved](on(KindPerson), API),
	entry[AskMade](on(KindPerson), API),
	entry[AskReserved](on(KindPerson), API),
	entry[AskReleased](on(KindPerson), API),
	entry[AskClosed](on(KindPerson), API),

	entry[CheckpointSigned](on(KindSystem), Projector),
	entry[ExportSealed](on(KindSystem), Projector),
	entry[LogRestored](on(KindSystem), API),
	entry[DamageFound](on(KindSystem), Projector, Alerter),
	entry[DamageAcknowledged](on(KindSystem), API),
	entry[RecordingsLimited](on(KindSystem), API),
	entry[KeyReplaced](on(KindSystem), Roles()...),
	entry[ChannelChecked](on(KindSystem), Alerter),
	entry[ChannelsListed](on(KindSystem), Alerter),
	entry[LogSpaceChecked](on(KindSystem), Alerter),
	entry[TestAlertSent](on(KindSystem), Alerter),
	entry[AddressLocked](on(KindSystem), API),
	entry[AddressUnlocked](on(KindSystem), API),
	entry[PolicyRecorded](on(KindSystem), API),
	entry[DestinationsRecorded](on(KindSystem), Alerter),

	entry[NoticeSent](on(KindSession, KindPerson, KindSystem), Alerter),
)

type spec struct {
	name    string
	kinds   []Kind
	writers []Role
	decode  func([]byte) (Data, error)
}

func (s spec) allows(writer Role, subject Subject) bool {
	return slices.Contains(s.writers, writer) && slices.Contains(s.kinds, subject.Kind())
}

func on(kinds ...Kind) []Kind { return kinds }

func entry[D Data](kinds []Kind, writers ...Role) spec {
	return spec{reflect.TypeFor[D]().Name(), kinds, writers, func(raw []byte) (Data, error) {
		var d D
		err := json.Unmarshal(raw, &d)
		return d, err
	}}
}

func index(specs ...spec) map[string]spec {
	byName := make(map[string]spec, len(specs))
	for _, s := range specs {
		byName[s.name] = s
	}
	return byName
}
