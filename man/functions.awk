# Turns the public headers into the reference part of libbindermesh(3), so that the two cannot differ.
function escaped(text) {
    gsub(/\\/, "\\e", text)
    gsub(/-/, "\\-", text)
    return "\\&" text
}

function set_mode(next_mode) {
    if (mode == next_mode)
        return
    if (mode == "code")
        print ".fi\n.ft R\n.RE"
    if (next_mode == "code")
        print ".RS 4\n.ft B\n.nf"
    if (next_mode == "text")
        print ".PP"
    mode = next_mode
}

FNR == 1 {
    set_mode("")
    name = FILENAME
    sub(/.*\//, "", name)
    print ".SS <bindermesh/" name ">"
}
/^#/ { next }
/^$/ {
    set_mode("")
    next
}
/^\/\*/ { in_comment = 1 }
in_comment {
    in_comment = !sub(/ *\*\/$/, "")
    sub(/^(\/| )\* */, "")
    if ($0 != "") {
        set_mode("text")
        print escaped($0)
    }
    next
}
{
    if (mode == "")
        print ".PP"
    set_mode("code")
    sub(/^BM_API /, "")
    sub(/^         +/, "        ")
    print escaped($0)
}
END { set_mode("") }
