import type { Duplex } from 'node:stream';
import { createExactReader } from '../../../../lib/async/exact-reader.ts';
import { yieldIfDue } from '../../../../lib/async/yield.ts';
import { KiB } from '../../../../lib/units.ts';
import type { RpcPrograms } from './procedures.ts';
import { encodeXdr, XdrReader, type XdrValue } from './xdr.ts';

/* Serves ONC RPC (RFC 5531) over a TCP connection from a guest, which may send anything. */

/** No call to a read-only server carries more than a credential, a handle and a name. */
const MAX_CALL_SIZE = 8 * KiB;
/** A message is sent in fragments, each after its length. This bit of the length marks the last, and Linux sends one. */
const LAST_FRAGMENT = 2 ** 31;
const CALL = 0;
const REPLY = 1;
const RPC_VERSION = 2;
const PROGRAM_VERSION = 3;
const ACCEPTED = 0;
const EMPTY_VERIFIER = [0, 0];
const OUTCOME = { success: 0, noProgram: 1, noProcedure: 3 };

/**
 * Answers calls one at a time, and reads the next only when the last reply is sent, so a guest cannot pile up work or
 * replies. Rejects when the connection ends or a call is malformed.
 */
export async function serveRpc(socket: Duplex, programs: RpcPrograms): Promise<never> {
  const readBytes = createExactReader(socket, 'the NFS client');
  for (;;) {
    const size = (await readBytes(4)).readUInt32BE() - LAST_FRAGMENT;
    if (size < 0 || size > MAX_CALL_SIZE) throw new Error('an RPC call is fragmented or too large');
    const fragmentHeader = 0;
    const reply = encodeXdr([fragmentHeader, ...answerCall(new XdrReader(await readBytes(size)), programs)]);
    reply.writeUInt32BE(LAST_FRAGMENT + reply.length - 4);
    await new Promise((sent) => socket.write(reply, sent));
    await yieldIfDue();
  }
}

function answerCall(call: XdrReader, programs: RpcPrograms): XdrValue[] {
  const id = call.readWord();
  if (call.readWord() !== CALL || call.readWord() !== RPC_VERSION) throw new Error('a message is not an RPC call');
  const program = programs[call.readWord()];
  const version = call.readWord();
  const procedure = program?.[call.readWord()];
  // The credential and its verifier are ignored, since the guest's root could claim to be anyone.
  for (let field = 0; field < 2; field++) {
    call.readWord();
    call.readBytes();
  }
  const header = [id, REPLY, ACCEPTED, ...EMPTY_VERIFIER];
  if (!program || version !== PROGRAM_VERSION) return [...header, OUTCOME.noProgram];
  return procedure ? [...header, OUTCOME.success, ...procedure(call)] : [...header, OUTCOME.noProcedure];
}
