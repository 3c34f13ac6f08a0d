import { isIP, type Socket } from 'node:net';
import mysql from 'mysql2';
import { tlsOptionsOf } from './tls.js';
import type { ServerTarget } from './url-options.js';
import type { TlsRequest } from './url-tls.js';

export function connectTo({ url, tls }: ServerTarget): mysql.Connection {
  const connection = mysql.createConnection({
    uri: url,
    charset: 'UTF8MB4_BIN',
    // Without FOUND_ROWS, a row that a statement leaves unchanged is not counted as affected.
    flags: ['-FOUND_ROWS', '-LOCAL_FILES'],
    multipleStatements: true,
    trace: false,
    // MySQL's default accounts need the server's key for the first login after each restart. With no TLS, whoever could
    // forge that key could as well take over the connection.
    ...(!/[?&](allowPublicKeyRetrieval|serverPublicKey)=/.test(url) && { allowPublicKeyRetrieval: true }),
    ssl: tls && tls.level !== 'off' ? sslOf(tls) : undefined,
  });
  // The driver tells Node no IP address to check the certificate against. Node then takes the socket's, or "localhost".
  const { host = '' } = connection.config;
  if (isIP(host)) Reflect.set(socketOf(connection), '_host', host);
  return connection;
}

export function socketOf(connection: mysql.Connection): Socket {
  return (connection as unknown as { stream: Socket }).stream;
}

function sslOf(tls: TlsRequest): mysql.SslOptions {
  const { ConnectionConfig } = mysql as unknown as { ConnectionConfig: { getSSLProfile(name: string): object } };
  const profile = tls.profile && ConnectionConfig.getSSLProfile(tls.profile);
  return { ...profile, ...tlsOptionsOf(tls), verifyIdentity: tls.level === 'verifyHost' } as mysql.SslOptions;
}
