// Finds the host name in a TLS ClientHello. OpenSSL fixes the protocol version before it tells Node the name, so a
// virtual host's own SSLProtocol can only be honoured by looking first.

const HANDSHAKE_RECORD = 22;
const RECORD_HEAD_BYTES = 5;
const MAX_HELLO_BYTES = 32 * 1024;
/** The message's type and length, the version and the random bytes. */
const FIXED_BYTES = 4 + 2 + 32;
const SERVER_NAME_EXTENSION = 0;

const uint16 = (text: string, at: number): number => text.charCodeAt(at) * 256 + text.charCodeAt(at + 1);

/** A length that points outside the message reads as NaN and ends the search; OpenSSL then refuses the message. */
function serverNameIn(hello: string): string {
  const cipherSuites = FIXED_BYTES + 1 + hello.charCodeAt(FIXED_BYTES);
  const compressions = cipherSuites + 2 + uint16(hello, cipherSuites);
  const extensions = compressions + 1 + hello.charCodeAt(compressions) + 2;
  for (let at = extensions; at + 4 <= hello.length; at += 4 + uint16(hello, at + 2)) {
    if (uint16(hello, at) === SERVER_NAME_EXTENSION) return hello.slice(at + 9, at + 9 + uint16(hello, at + 7));
  }
  return '';
}

/** `text` is all that the connection has sent so far, one byte a character. The name is empty if none is given. */
export function parseClientHello(text: string): { readonly serverName: string } | 'incomplete' | 'invalid' {
  let hello = '';
  for (let at = 0; at < text.length; ) {
    if (text.charCodeAt(at) !== HANDSHAKE_RECORD) return 'invalid';
    const end = at + RECORD_HEAD_BYTES + uint16(text, at + 3);
    if (!(end <= text.length)) break;
    // The message may be spread over several records.
    hello += text.slice(at + RECORD_HEAD_BYTES, end);
    at = end;
    if (hello.length >= 4 + uint16(hello, 2))
      return { serverName: serverNameIn(hello).toLowerCase().replace(/\.$/, '') };
  }
  return text.length < MAX_HELLO_BYTES ? 'incomplete' : 'invalid';
}
