// Opens a CONNECT tunnel through the forward proxy of `ProxyRemote`.

import type { Socket } from 'node:net';

export const TUNNEL_OPEN = 'tunnel';
const MAX_CONNECT_REPLY_BYTES = 16 * 1024;

/** Asks a forward proxy for a tunnel. The socket emits `TUNNEL_OPEN`, or is destroyed with an error. */
export function requestTunnel(socket: Socket, authority: string): void {
  let head = '';
  const refuse = (problem: string): void => void socket.destroy(new Error(`the forward proxy ${problem}`));
  const onEnd = (): void => refuse('closed the connection');
  const onData = (chunk: Buffer): void => {
    head += chunk.toString('latin1');
    if (!head.includes('\r\n\r\n') && head.length < MAX_CONNECT_REPLY_BYTES) return;
    socket.off('data', onData).off('end', onEnd);
    if (/^HTTP\/1\.[01] 2\d\d\b/.test(head) && head.endsWith('\r\n\r\n')) socket.emit(TUNNEL_OPEN);
    else refuse(`answered "${head.slice(0, 60).replace(/\r.*/s, '')}"`);
  };
  socket.on('data', onData).on('end', onEnd).write(`CONNECT ${authority} HTTP/1.1\r\nHost: ${authority}\r\n\r\n`);
}
