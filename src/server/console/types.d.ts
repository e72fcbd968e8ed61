// The parts of the API's answers that the console reads.

type Priority = "normal" | "privileged" | "emergency";
type Role = "dispatcher" | "subscriber" | "listener" | "cell";

interface Participant {
  name: string;
  role: Role;
  talking: boolean;
  muted: boolean;
  on_hold?: boolean;
  info?: string;
  cell?: string;
  noise_db?: number;
  echo_db?: number;
  troubles?: string[];
  rtp?: { remote?: string };
}

interface Call {
  id: string;
  at_ms: number;
  established: boolean;
  call_priority: string;
  emergency: boolean;
  talker: { who: string; priority: Priority; muted: boolean } | null;
  participants: Participant[];
  participant_count: number;
  missing_cells: string[];
  missing_dispatchers: string[];
  originator_info?: string;
  settings: { cells?: string[] };
}

interface Group {
  reference: string;
  id: string;
  area?: string;
  cells: string[];
  initiate: string[];
}

interface CallEvent {
  event: string;
  call?: string;
  who?: string;
  time?: string;
  reason?: string;
  priority?: Priority;
  repeated?: boolean;
  text?: string;
  hex?: string;
  cell?: string;
  by?: string;
}

interface Session {
  dispatcher?: string;
  needs_token: boolean;
  records: boolean;
}

interface Recorded {
  name: string;
  call: string;
  started: string;
  duration_ms: number;
  emergency: boolean;
  originator?: string;
  reason?: string;
}

/** Who the console is in a call, as the API takes it. */
interface Joiner {
  name: string;
  role: Role;
  [claim: string]: unknown;
}

interface HTMLMediaElement {
  sinkId?: string;
  setSinkId?(id: string): Promise<void>;
}

interface Window {
  trustedTypes?: { createPolicy<Rules>(name: string, rules: Rules): { createScriptURL(url: string): string } };
}
