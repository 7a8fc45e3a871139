// The short SHA-256 digests that identify bodies and name variants.

import { createHash, type Hash, hash } from 'node:crypto';
import { detach } from '../../base/strings.ts';

export const DIGEST_CHARACTERS = 27;

export function newDigest(): Hash {
  return createHash('sha256');
}

export function finishDigest(running: Hash): string {
  return detach(running.digest('base64url').slice(0, DIGEST_CHARACTERS));
}

export function digestOf(bytes: Buffer | string): string {
  return detach(hash('sha256', bytes, 'base64url').slice(0, DIGEST_CHARACTERS));
}
