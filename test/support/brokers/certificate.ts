import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { temporaryDirectory } from '../cleanup.js';
import { LOOPBACK } from '../ports.js';
import { requireProgram } from '../servers/programs.js';

export interface Certificate {
  readonly certFile: string;
  readonly keyFile: string;
  /** PEM. It signs itself, so it is also the authority that a client must trust. */
  readonly cert: string;
  readonly key: string;
}

/** A throwaway certificate for the loopback address. */
export function makeCertificate(): Certificate {
  const directory = temporaryDirectory('certificate');
  const [certFile, keyFile] = [join(directory, 'cert.pem'), join(directory, 'key.pem')];
  const request = ['req', '-x509', '-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:prime256v1', '-nodes', '-days', '2'];
  const subject = ['-subj', '/CN=tercet', '-addext', `subjectAltName=IP:${LOOPBACK}`];
  const files = ['-out', certFile, '-keyout', keyFile];
  execFileSync(requireProgram('openssl'), [...request, ...subject, ...files], { stdio: 'pipe' });
  return { certFile, keyFile, cert: readFileSync(certFile, 'utf8'), key: readFileSync(keyFile, 'utf8') };
}
