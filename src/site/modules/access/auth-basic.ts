import { createHash, timingSafeEqual } from 'node:crypto';
import apacheMd5 from 'apache-md5';
import bcrypt from 'bcryptjs';
import { Memo } from '../../../base/memo.ts';
import { decodeText } from '../../../config/sources.ts';
import { bytesToText } from '../../../http/escape.ts';
import { HeaderList } from '../../../http/headers.ts';
import { liveFile, parseTable } from '../../directives/live-file.ts';
import { failClosed, type Module, onlyWord, pathOf, single, someWords } from '../../directives/module.ts';
import { setting } from '../../directives/scope.ts';
import { type Exchange, type Stop, stop } from '../../exchange.ts';
import { compileText } from '../../expression/parser.ts';
import type { Text } from '../../expression/variables.ts';

interface PasswordFile {
  readonly hashes: (now: number) => ReadonlyMap<string, string>;
  /** Digests of the passwords that have been found to fit their hash. */
  readonly verified: Memo<true>;
}

export const IS_BASIC = setting(false);
const REALM = setting<Text>(() => '');
const PASSWORD_FILE = setting<PasswordFile | undefined>(undefined);

/** Hashing is slow on purpose, and grows with the password. */
const LONGEST_CREDENTIALS = 512;

/** As in httpd, a backslash at the end of a line continues it, even in a comment. */
function parsePasswords(text: string): ReadonlyMap<string, string> {
  return parseTable(text.replaceAll('\\\n', ''), /^[ \t]*([^#:\s][^:\n]*):([^: \t\n]*)/gm);
}

export const authBasic: Module = {
  directives: {
    AuthType(use) {
      const type = onlyWord(use).toLowerCase();
      if (type !== 'basic' && type !== 'none') failClosed(use, `AuthType ${onlyWord(use)}`);
      use.scope.set(IS_BASIC, type === 'basic');
    },
    AuthName: single(REALM, (word, use) => compileText(word, use.inputs.variables.environment)),
    AuthBasicProvider(use) {
      if (someWords(use).some((word) => word.toLowerCase() !== 'file'))
        failClosed(use, `AuthBasicProvider ${use.text}`);
    },
    AuthBasicAuthoritative(use) {
      if (onlyWord(use).toLowerCase() !== 'on') failClosed(use, `AuthBasicAuthoritative ${use.text}`);
    },
    AuthUserFile: single(PASSWORD_FILE, (word, use) => {
      const path = pathOf(word, use);
      if (use.inputs.files.find(path).kind !== 'file')
        use.inputs.diagnostics.warning('file-missing', use.place, `${path} does not exist, so nobody can sign in`);
      else if (/^[^#:\n]+:(?!\$2[aby]\$|\$(?:apr)?1\$|\{SHA\})/m.test(decodeText(use.inputs.files.read(path)))) {
        const message = `${path} has a password that is not bcrypt, MD5 or SHA-1; that user cannot sign in`;
        use.inputs.diagnostics.warning('password-unsupported', use.place, message, 'Set it again with htpasswd -B.');
      }
      return { hashes: liveFile(path, parsePasswords), verified: new Memo<true>(512) };
    }),
  },
};

const sha256 = (text: string): Buffer => createHash('sha256').update(text).digest();

// The package is a bare CommonJS function, and declares a default export instead.
const md5Crypt = apacheMd5 as unknown as typeof apacheMd5.default;

async function fits(password: string, hash: string): Promise<boolean> {
  if (/^\$2[aby]\$/.test(hash)) return bcrypt.compare(bytesToText(password), hash).catch(() => false);
  let made: string | undefined;
  if (hash.startsWith('{SHA}')) made = `{SHA}${createHash('sha1').update(password, 'latin1').digest('base64')}`;
  else if (/^\$(?:apr)?1\$/.test(hash)) made = md5Crypt(password, hash);
  return made !== undefined && timingSafeEqual(sha256(made), sha256(hash));
}

export function challenge(exchange: Exchange): Stop {
  return {
    ...stop(401),
    headers: new HeaderList([
      'WWW-Authenticate',
      `Basic realm="${exchange.scope.get(REALM)(exchange).replace(/["\\]/g, '\\$&')}"`,
    ]),
  };
}

/** Sets `exchange.user`, or says how to refuse. */
export async function authenticate(exchange: Exchange): Promise<Stop | undefined> {
  const { scope, headers, now } = exchange;
  const file = scope.get(PASSWORD_FILE);
  if (!scope.get(IS_BASIC) || !file) return stop(500);
  const encoded = /^basic +(\S+)/i.exec(headers.get('authorization') ?? '')?.[1] ?? '';
  const [, user = '', password = ''] = /^([^:]*):(.*)$/s.exec(Buffer.from(encoded, 'base64').toString('latin1')) ?? [];
  exchange.claimedUser = user || undefined;
  const hash = file.hashes(now).get(user);
  if (hash === undefined || encoded.length > LONGEST_CREDENTIALS) return challenge(exchange);
  const proof = sha256(`${hash}\n${password}`).toString('latin1');
  const { verified } = file;
  if (!verified.get(proof) && !(await fits(password, hash))) return challenge(exchange);
  verified.set(proof, true);
  exchange.user = user;
  return undefined;
}
