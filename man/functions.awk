# Turns the public headers into the reference part of libbindermesh(3), so that the two cannot differ.
# A header has each comment before its declarations. The page has the declarations first, as is usual.
function escaped(text) {
    gsub(/\\/, "\\e", text)
    gsub(/-/, "\\-", text)
    return "\\&" text
}

function with_italics(text) {
    while (sub(/`/, "\\fI", text))
        sub(/`/, "\\fR", text)
    return text
}

function end_entry() {
    if (in_code)
        print ".ft R\n.RE"
    if (comment != "")
        printf(in_code ? ".RS 4\n%s.RE\n" : ".PP\n%s", comment)
    comment = ""
    in_code = 0
}

FNR == 1 {
    end_entry()
    is_private = 0
    name = FILENAME
    sub(/.*\//, "", name)
    print ".SS <bindermesh/" name ">"
}
/^\/\* The rest is for generated code/ { is_private = 1 }
is_private { next }
/^#/ || in_macro {
    in_macro = /\\$/
    next
}
/^$/ {
    end_entry()
    next
}
/^\/\*/ {
    end_entry()
    in_comment = 1
}
in_comment {
    if ($0 == " *")
        comment = comment ".PP\n"
    in_comment = !sub(/ *\*\/$/, "")
    sub(/^(\/| )\* */, "")
    if ($0 != "")
        comment = comment with_italics(escaped($0)) "\n"
    next
}
{
    if (!in_code)
        print ".PP\n.RS 8\n.ft B"
    in_code = 1
    # The formatter breaks long declarations, and comments within them, to fit the terminal.
    if (!/^     /)
        print /^ / ? ".ti -4n" : ".ti -8n"
    sub(/^ *(BM_API |\* )?/, "")
    gsub(/  +/, " ")
    line = escaped($0)
    sub(/\/\*/, "\\fR/*", line)
    sub(/\*\//, "*/\\fB", line)
    print line
}
END { end_entry() }
